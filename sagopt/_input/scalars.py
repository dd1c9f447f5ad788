"""Single numbers, flags and names."""

import math
import sys
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, SupportsInt, cast

import numpy as np

from sagopt._input.numbers import LARGEST


def check_number(value: Any, name: str, *, positive: bool = False) -> float:
    """A finite number that is at least zero, or above zero if `positive`."""
    if isinstance(value, float) and (0 < value <= LARGEST or (value == 0 and not positive)):
        return float(value)  # a path has hundreds
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    wanted = f"{name} must be a finite number {'> 0' if positive else '>= 0'}, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(wanted)
    number = math.inf if isinstance(value, int) and value.bit_length() > 1023 else float(value)
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        raise ValueError(wanted)
    if name in ("l2", "l1") and number > LARGEST:
        raise ValueError(f"{name} is {number:g}, which would overflow. The limit is {LARGEST:g}.")
    return number


L1_RATIO_USE = "l1_ratio sets l2 from l1, so pass it with l1='auto' or a list, and no l2."


def check_l1_ratio(value: Any) -> float:
    """The l2 that goes with an l1 of 1."""
    if not 0 < (ratio := check_number(value, "l1_ratio")) <= 1:
        raise ValueError(
            f"l1_ratio must be above 0 and at most 1, not {value!r}. For a ridge penalty alone, "
            "leave it out and vary l2."
        )
    return (1 - ratio) / ratio


def check_count(value: Any, name: str, *, least: int = 1) -> int:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    wanted = f"{name} must be an integer >= {least}, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(wanted)
    if not (isinstance(value, Integral) or float(value).is_integer()) or value < least:
        raise ValueError(wanted)
    count = int(cast(SupportsInt, value))
    return min(count, sys.maxsize)  # no run can tell larger counts apart


def check_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_ | Integral) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_name(value: Any, name: str, known: Collection[str], other: str = "") -> str:
    if not isinstance(value, str) or value not in known:
        choices = ", ".join(map(repr, known)) + (f", or {other}" if other else "")
        raise ValueError(f"Unknown {name} {value!r}. Choose from {choices}.")
    return value
