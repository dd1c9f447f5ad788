"""A `Problem` is a risk plus a penalty, and a `Point` is what the risk gives at some w."""
