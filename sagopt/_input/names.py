"""The names of X's columns, and options that are given by name."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from sagopt._cached import cached_property
from sagopt._input.tables import column_names


@dataclass(frozen=True, eq=False)
class Names:
    """If factors were encoded, `sources` has the name of the input behind each column."""

    columns: list[Any]
    sources: list[Any] | None = None

    @cached_property
    def places(self) -> dict[Any, list[int]]:
        """The columns that a name stands for. A factor's name stands for all its levels."""
        places = defaultdict(list)
        for names in (self.sources or [], self.columns):
            for j, name in enumerate(names):
                places[name].append(j)
        return dict(places)


class Named(NamedTuple):
    """An X that was read from a table. The estimators pass it in place of X."""

    X: Any
    names: Names | None


def named(X: Any) -> Named:
    if isinstance(X, Named):
        return X
    return Named(X, None if (columns := column_names(X)) is None else Names(columns))


def by_name(given: Any, names: Names | None) -> Mapping[Any, Any] | None:
    """A dict, or the dict of a labelled Series. None if `given` goes by position."""
    if isinstance(given, Mapping):
        return given
    if names is None or not hasattr(type(given), "iloc") or np.ndim(given) != 1:
        return None
    if all(isinstance(label, Integral) for label in given.index):
        return None
    if not given.index.is_unique:
        raise ValueError(
            f"A Series repeats the label {given.index[given.index.duplicated()][0]!r}."
        )
    return given.to_dict()


def in_order(given: Any, option: str, p: int, names: Names | None, default: Any) -> Any:
    """If `given` goes by name, a list with a value for each column. Anything else passes.

    A level's own entry overrides that of its factor.
    """
    if (entries := by_name(given, names)) is None:
        return given
    values = [default] * p
    found = [(_places(label, option, p, names), value) for label, value in entries.items()]
    for places, value in sorted(found, key=lambda pair: -len(set(pair[0]))):
        for j in places:
            values[j] = value
    return values


def _places(label: Any, option: str, p: int, names: Names | None) -> list[int]:
    if names is None:
        if isinstance(label, Integral) and 0 <= int(label) < p:
            return [int(label)]
        raise ValueError(
            f"{option} has the key {label!r}, but the columns of X have no names. Pass X as a data "
            f"frame, or use the positions 0 to {p - 1}."
        )
    if label not in names.places:
        raise unknown_name(option, label, list(names.places))
    return names.places[label]


def unknown_name(option: str, label: Any, known: list[Any]) -> ValueError:
    texts = {str(name): name for name in known}
    close = get_close_matches(str(label), texts, n=1)
    hint = f"Did you mean {texts[close[0]]!r}?" if close else f"Its first are {known[:5]}."
    return ValueError(f"{option} names {label!r}, which is not a column of X. {hint}")
