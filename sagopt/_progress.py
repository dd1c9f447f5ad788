"""The progress bar of a fit, a path or a search."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sagopt._extras import require


class _Hidden:
    total = 0

    def update(self, count: int = 1) -> None:
        pass


@contextmanager
def progress_bar(shown: bool, total: int | None, unit: str = "fit") -> Iterator[Any]:
    """A tqdm bar, which ends full if the work ends sooner than `total`, but not by an error."""
    if not shown:
        yield _Hidden()
        return
    with require("tqdm.auto", "progress").tqdm(total=total, unit=unit) as bar:
        yield bar
        bar.total = bar.n
