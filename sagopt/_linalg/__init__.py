"""Linear algebra and searches that know nothing of losses or data."""
