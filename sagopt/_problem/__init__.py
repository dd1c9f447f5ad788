"""A `Problem` is an empirical risk plus a penalty, and a `Point` is what the risk gives at some w."""
