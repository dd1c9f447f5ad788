"""Paths that are solved ahead of the pass loop. ahead.py chooses the way."""
