"""X on a GPU or another accelerator, through the Python array API standard."""
