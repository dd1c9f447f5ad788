"""Optional dependencies, imported when first needed."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra of sagopt provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This feature needs {module.partition('.')[0]}, which is not installed. "
            f"Install it, or install sagopt with the extra [{extra}]."
        ) from error
