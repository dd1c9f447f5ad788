"""Compiled loops. They check no bounds and know no options: callers pass checked arrays."""
