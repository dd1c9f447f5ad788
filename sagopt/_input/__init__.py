"""The one place where input is checked. Nothing past it checks again, and nothing here writes to
the caller's arrays."""
