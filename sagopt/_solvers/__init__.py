"""One small file for each method, and the pass loop that they share."""
