"""Ways into the engine, for tests of its parts."""

import numpy as np

from sagopt._run import policy
from sagopt._run.set_up import set_up
from sagopt._threads.pool import Pool


def posed(X, y, loss, **options):
    """The `Problem` that `minimize` would solve. By default it has no penalty."""
    unset = dict.fromkeys(["penalty_factor", "bounds", "sample_weight", "offset"])
    defaults = unset | {"l2": 0.0, "l1": 0.0, "fit_intercept": False, "pool": Pool(1)}
    with np.errstate(all="ignore"):
        return set_up(X, y, loss, **defaults | options)


def begin_with(monkeypatch, solver):
    monkeypatch.setattr(policy, "first_choice", lambda *_: policy.KINDS[solver])


def solver_of(result):
    return result.state._header["solver"]
