"""Compare what a page's code prints with what the page shows."""

import math
import re

NUMBER = re.compile(r"\s*(-?\d+\.?\d*(?:e[-+]\d+)?)\s*")
TINY = 1e-7  # gaps and errors under this differ between processors


def is_as_shown(printed, shown):
    """Whether the words are the same, and the numbers but for the last digits."""
    ours, theirs = (NUMBER.split(" ".join(text.split())) for text in (printed, shown))
    numbers = zip(map(float, ours[1::2]), map(float, theirs[1::2]), strict=False)
    is_close = (math.isclose(one, other, rel_tol=0.01, abs_tol=TINY) for one, other in numbers)
    return ours[::2] == theirs[::2] and all(is_close)
