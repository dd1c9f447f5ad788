"""The methods, one to a file. None of them stops a run, reports on it or chooses another."""
