"""The table of coefficients."""

import textwrap
from collections.abc import Sequence
from html import escape
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from sagopt._arrays import Array

_FORMATS = {"estimate": ".5g", "std_error": ".4g", "z": ".2f", "p": ".3g"}
_FORMATS |= {"lower": ".5g", "upper": ".5g"}


def labels(
    names: Sequence[Any] | None, p: int, intercept: bool, outputs: Any = None, thetas: int = 0
) -> list[str]:
    """For each of any `outputs`, one for each coefficient."""
    own = [f"x{j}" for j in range(p)] if names is None else list(map(str, names))
    own += ["intercept"] * intercept + [f"theta[{k}]" for k in range(thetas)]
    return own if outputs is None else [f"{name}, {output}" for output in outputs for name in own]


def printable(text: str) -> str:
    """With line breaks and the terminal's control characters spelt out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def require_covariance(statistics: Any) -> None:
    if statistics is None:
        raise ValueError("summary needs standard errors. Fit with covariance='model' or 'robust'.")


class Summary(dict[str, Any]):
    """The columns "name", "estimate", "std_error", "z", "p", "lower" and "upper" of a table.

    Attributes:
        level: The coverage of the intervals from "lower" to "upper".
        deviance: None where the loss has none, as are `aic` and `dispersion`.
        notes: Sentences on how to read the table.
    """

    level: float
    deviance: float | None
    aic: float | None
    dispersion: float | None
    notes: list[str]
    _loss: str

    def __init__(
        self, names: list[str], estimates: Array, errors: Array, fits: list[Any], level: float
    ) -> None:
        if not (isinstance(level, Real) and 0 < float(level) < 1):
            raise ValueError(
                f"level must be a number between 0 and 1, such as 0.95, not {level!r}."
            )
        with np.errstate(all="ignore"):
            z, reach = estimates / errors, ndtri((1 + level) / 2) * errors
        self.update(name=names, estimate=estimates, std_error=errors, z=z, p=2 * ndtr(-np.abs(z)))
        self.update(lower=estimates - reach, upper=estimates + reach)
        self.level, self._loss = level, fits[0]["loss"]
        self.deviance, self.aic = (
            sum(fit[name] for fit in fits) if all(name in fit for fit in fits) else None
            for name in ("deviance", "aic")
        )
        self.dispersion = fits[0].get("dispersion") if len(fits) == 1 else None
        self.notes = list(dict.fromkeys(note for fit in fits for note in fit["notes"]))

    def to_frame(self) -> Any:
        """A pandas data frame, indexed by name. For Polars, use `polars.DataFrame(summary)`."""
        import pandas

        return pandas.DataFrame(dict(self)).set_index("name")

    def _cells(self) -> list[list[str]]:
        columns = [
            ["" if value != value else format(value, form) for value in self[name]]
            for name, form in _FORMATS.items()
        ]
        ends = (f"{100 * (1 + side * self.level) / 2:.4g}%" for side in (-1, 1))
        header = ["", "estimate", "std. error", "z", "p", *ends]
        return [header, *map(list, zip(map(printable, self["name"]), *columns, strict=True))]

    def _footer(self) -> list[str]:
        figures = {"Deviance": self.deviance, "AIC": self.aic, "Dispersion": self.dispersion}
        shown = (f" {name}: {value:.7g}." for name, value in figures.items() if value is not None)
        return [printable(line) for line in (f"Loss: {self._loss}.{''.join(shown)}", *self.notes)]

    def __repr__(self) -> str:
        rows = self._cells()
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = [
            "  ".join([name.ljust(first), *map(str.rjust, row, widths)]) for name, *row in rows
        ]
        footer = (textwrap.fill(line, 80, break_on_hyphens=False) for line in self._footer())
        return "\n".join([*map(str.rstrip, lines), "", *footer])

    def _repr_html_(self) -> str:
        header, *rows = ([escape(cell) for cell in row] for row in self._cells())
        body = "".join(
            f"<tr><th>{name}</th><td>{'</td><td>'.join(row)}</td></tr>" for name, *row in rows
        )
        footer = "".join(f"<p>{escape(line)}</p>" for line in self._footer())
        return (  # these classes keep MathJax from reading dollar signs
            '<div class="tex2jax_ignore mathjax_ignore"><table><thead><tr><th>'
            f"{'</th><th>'.join(header)}</th></tr></thead><tbody>{body}</tbody></table>{footer}</div>"
        )
