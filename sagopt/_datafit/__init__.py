"""The loss, averaged over the rows, as a function of the whole array of predictions."""
