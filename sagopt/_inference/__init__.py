"""Statistics of a fitted model: its deviance, its covariance and its leave-one-out predictions."""
