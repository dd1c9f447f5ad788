"""Losses by name."""

import sys
from importlib.metadata import entry_points
from threading import RLock
from typing import Any, NamedTuple

from sagopt._kernels import core
from sagopt.losses._builtin import BUILTIN_TYPES, YIELDING_TYPES
from sagopt.losses._contract import Loss
from sagopt.losses._jit import compiled

_losses: dict[str, Any] = {}
_plugins_seen: set[str] = set()
_searched_path: list[str] = []  # sys.path, as it was at the last search for plugins
_lock = RLock()
# What these names mean until a program or a plugin registers a loss of its own under them.
_DEFAULTS = {kind._name: kind() for kind in YIELDING_TYPES}


class _Plugin(NamedTuple):
    """A loss not yet imported. Entry points have no one class: a backport may supply its own."""

    entry: Any


def register_loss(name: str, loss: Any, *, jit: bool = False, overwrite: bool = False) -> None:
    """Make `loss` available as `minimize(..., loss=name)`.

    Args:
        name: The name to give it.
        loss: An object with `derivative(u, y)` and `curvature`; or, if it has a kink, with
            `value(u, y)` and `prox(u, y, t)`; or one that learns theta.
        jit: Compile its methods with Numba. Attributes are frozen at their present values.
            A loss that learns theta is only ever called on arrays, and is left as it is.
        overwrite: Replace a loss that already has this name, instead of raising ValueError.

    Examples:
        >>> sagopt.register_loss("upper", sagopt.losses.Quantile(0.9))
        >>> result = sagopt.minimize([[1]] * 5, [1, 2, 3, 4, 5], "upper", l2=0)
        >>> print(result.x.round(3))
        [5.]
    """
    if not isinstance(name, str) or not name:
        raise TypeError(f"A loss's name must be a non-empty string, not {name!r}.")
    can_compile = any(isinstance(f, core.Callback) for f in Loss(loss).functions)
    with _lock:
        if not overwrite and name in available_losses() and not _is_default(name):
            raise ValueError(
                f"A loss named {name!r} is already registered. Choose another name, or pass "
                "overwrite=True."
            )
        _losses[name] = compiled(loss) if jit and can_compile else loss


def unregister_loss(name: str) -> None:
    """Remove the loss registered as `name`."""
    with _lock:
        _require_known(name)
        if name in _DEFAULTS and not _is_default(name):
            _losses[name] = _DEFAULTS[name]
        else:
            del _losses[name]


def get_loss(name: str) -> Any:
    """The loss object registered as `name`. With `jit=True`, that is the compiled one."""
    with _lock:
        _require_known(name)
        if isinstance(plugin := _losses[name], _Plugin):
            try:
                loss = plugin.entry.load()
            except (ImportError, AttributeError) as error:
                raise ImportError(
                    f"An installed package offers the loss {name!r} as {plugin.entry.value}, "
                    f"which cannot be loaded: {error}. Repair or remove that package."
                ) from error
            register_loss(name, loss() if isinstance(loss, type) else loss, overwrite=True)
        return _losses[name]


def available_losses() -> list[str]:
    """The registered names in sorted order, those of installed plugins included."""
    with _lock:
        # A plugin is imported only when its loss is asked for, so a broken one harms no other.
        for plugin in entry_points(group="sagopt.losses"):
            if plugin.name not in _plugins_seen:
                _plugins_seen.add(plugin.name)
                if plugin.name not in _losses or _is_default(plugin.name):
                    _losses[plugin.name] = _Plugin(plugin)
        _searched_path[:] = sys.path
        return sorted(_losses)


def resolve(loss: Any) -> Loss:
    """A name or a loss object, made ready for one fit."""
    return Loss(get_loss(loss) if isinstance(loss, str) else loss)


def _is_default(name: str) -> bool:
    return name in _DEFAULTS and _losses.get(name) is _DEFAULTS[name]


def _require_known(name: str) -> None:
    if _is_default(name) and _searched_path != sys.path:
        available_losses()  # a plugin may offer this name, but a search is too slow for every fit
    if name not in _losses and name not in available_losses():
        raise ValueError(
            f"Unknown loss {name!r}. The known ones are {', '.join(sorted(_losses))}; "
            "add your own with sagopt.register_loss."
        )


# Not through register_loss, which would search the installed packages on every import.
_losses.update({kind._name: kind() for kind in BUILTIN_TYPES} | _DEFAULTS)
