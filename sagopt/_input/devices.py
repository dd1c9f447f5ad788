"""Arrays that live on an accelerator. They are known by their attributes, and never imported."""

from typing import Any

import numpy as np

from sagopt._arrays import Array


def device_of(array: Any) -> str | None:
    """The name of its device, or None if it is in host memory or is no such array."""
    kind = type(array)
    if kind is np.ndarray or not (hasattr(kind, "__dlpack__") and hasattr(array, "device")):
        return None
    name = str(array.devices() if hasattr(kind, "devices") else array.device)  # JAX has both
    return None if "cpu" in name.lower() else name


def to_host(array: Any) -> Array:
    """The standard has no one way to do this."""
    kind = type(array)
    if hasattr(kind, "detach"):  # PyTorch, which has a type that NumPy lacks
        array = array.detach().cpu()
        return (array.float() if "bfloat16" in str(array.dtype) else array).numpy()
    if hasattr(kind, "get"):  # CuPy
        return array.get()
    if hasattr(kind, "devices"):  # JAX
        return np.array(array, np.float32 if "bfloat16" in str(array.dtype) else None)
    host = array.__array_namespace__().__array_namespace_info__().default_device()
    return np.asarray(array.to_device(host))


def require_beside(X: Any, **arrays: Any) -> None:
    """What goes with X may be on its device or in host memory."""
    own = device_of(X)
    for name, array in arrays.items():
        if (other := device_of(array)) not in (None, own):
            where = "in host memory" if own is None else f"on the device {own}"
            raise ValueError(
                f"{name} is on the device {other}, but X is {where}. Move them to one device, or "
                f"pass {name} as a NumPy array."
            )
