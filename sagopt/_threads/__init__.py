"""One pool of threads for a fit, and how many it may have. BLAS's settings are only read."""
