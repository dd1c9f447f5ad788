"""Fits on Dask collections. Only `route` may be imported without Dask installed."""
