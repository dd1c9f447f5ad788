"""A loss's constructor parameters, as the estimator's `loss__<name>`.

Setting one builds a new loss, so that the constructor's checks and derived values hold, and the
user's own object is never changed.
"""

from inspect import Parameter, signature
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from sagopt._hints import hint
from sagopt.estimators._loss_names import CarriesLosses
from sagopt.losses._jit import Compiled, compiled

PREFIX = "loss__"
_ABSENT = object()


class TunesLoss(CarriesLosses):
    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The estimator's parameters, and with `deep` those of a loss that is an object."""
        params = super().get_params(deep)
        if deep and not isinstance(self.loss, str | type):
            params = {PREFIX + name: v for name, v in _held(_source(self.loss)).items()} | params
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters. `loss__delta=2` replaces `loss` with a new one that has that delta."""
        names = [name for name in params if name.startswith(PREFIX)]
        changes = {name.removeprefix(PREFIX): params.pop(name) for name in names}
        if found := hint(params, super().get_params(deep=False)):
            raise ValueError(f"{type(self).__name__} has no parameter {found}")
        super().set_params(**params)
        if changes and (changed := _with(loss := self._find_loss(), changes)) is not loss:
            self.loss = changed
        return self


def _source(loss: Any) -> Any:
    """The user's own object, if the loss is compiled."""
    return loss._source if isinstance(loss, Compiled) else loss


def _parameters(loss: Any) -> dict[str, Parameter]:
    try:
        return dict(signature(type(loss)).parameters)
    except (TypeError, ValueError):  # a type from an extension module may have no signature
        return {}


def _held(loss: Any) -> dict[str, Any]:
    """The constructor's arguments that the loss keeps, as `name` or `_name`."""
    found = {
        name: getattr(loss, name, getattr(loss, f"_{name}", _ABSENT)) for name in _parameters(loss)
    }
    return {name: value for name, value in found.items() if value is not _ABSENT}


def _with(loss: Any, changes: dict[str, Any]) -> Any:
    """A loss like this one but for `changes`, whose names may reach into its parts."""
    if (source := _source(loss)) is not loss:
        changed = _with(source, changes)
        return loss if changed is source else compiled(changed)
    if hasattr(loss, "get_params") and hasattr(loss, "set_params"):
        return clone(loss).set_params(**changes)
    held = _held(loss)
    own = {name: value for name, value in changes.items() if "__" not in name}
    for name, value in changes.items():
        outer, _, inner = name.partition("__")
        if inner:
            part = own.get(outer, held.get(outer, _ABSENT))
            own[outer] = value if part is _ABSENT else _with(part, {inner: value})
    if all(held.get(name, _ABSENT) is value for name, value in own.items()):
        return loss
    return _rebuilt(loss, held, own)


def _rebuilt(loss: Any, held: dict[str, Any], changes: dict[str, Any]) -> Any:
    kind, parameters, arguments = type(loss), _parameters(loss), held | changes
    named = [n for n, p in parameters.items() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if stray := [name for name in changes if name not in named]:
        raise ValueError(
            f"Invalid parameter {stray[0]!r} for the loss {kind.__name__}, whose constructor "
            f"takes {', '.join(named) or 'none'}."
        )
    if not (lost := [name for name in named if name not in arguments]):
        ordered = [name for name in named if parameters[name].kind is Parameter.POSITIONAL_ONLY]
        keywords = {name: arguments[name] for name in named if name not in ordered}
        fresh = kind(*(arguments[name] for name in ordered), **keywords)
        now = _held(fresh)
        lost = [n for n in named if n not in changes and not _same(held[n], now.get(n))]
    if lost:
        raise ValueError(
            f"The loss {kind.__name__} cannot be built again with another {next(iter(changes))}, "
            f"because it does not keep its argument {lost[0]!r}. Store that unchanged as "
            f"self.{lost[0]}, or search over whole loss objects."
        )
    for name, value in getattr(loss, "__dict__", {}).items():  # set by hand after construction
        derived = name.startswith("_") or hasattr(getattr(kind, name, None), "__get__")
        if not derived and name not in vars(fresh):
            vars(fresh)[name] = value
    return fresh


def _same(one: Any, other: Any) -> bool:
    return one is other or np.array_equal(one, other)
