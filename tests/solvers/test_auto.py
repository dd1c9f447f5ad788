"""The default call: the rule that picks a method, the fall-backs, and agreement on hard data."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from known_optima import Known
from scipy.special import expit

import sagopt
from sagopt._solvers import choose


@st.composite
def hard_problems(draw, lowest_l2=-12):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, p = draw(st.sampled_from([(15, 40), (60, 3), (300, 12), (2000, 6)]))
    X = rng.normal(draw(st.sampled_from([0, 3])), size=(n, p))
    X *= rng.random((n, p)) < draw(st.sampled_from([1, 0.3]))
    X *= 10 ** rng.normal(0, draw(st.sampled_from([0, 0.7])), (n, 1))
    u = X @ rng.normal(size=p)
    u = (u - u.mean()) / u.std()
    X *= 10 ** (rng.uniform(-1, 1, p) * draw(st.sampled_from([0, 1, 3])))

    loss = draw(st.sampled_from(["logistic", "squared", "poisson"]))
    if loss == "logistic":
        y = np.where(rng.random(n) < expit(2 * u - draw(st.sampled_from([0, 5]))), 1.0, -1.0)
        y[:2] = 1, -1
    elif loss == "poisson":
        y = rng.poisson(np.exp(np.clip(u, -3, 3)) * draw(st.sampled_from([0.1, 100]))) + 0.0
        y[0] += 1
    else:
        y = u + rng.normal(draw(st.sampled_from([0, 1000])), size=n)
    weights = 10 ** rng.normal(size=n) if draw(st.booleans()) else None
    l2 = 10.0 ** draw(st.integers(lowest_l2, 6))
    return Known(X, y, loss, l2, draw(st.booleans()), weights)


forms = st.sampled_from([np.array, sp.csr_array])


def assert_agrees(known, result):
    """Only rounding may keep the proof from closing, and the answer must be right even then."""
    assert result.status in (sagopt.Status.CONVERGED, sagopt.Status.STALLED), result.message
    excess = known.value(result.x, result.intercept) - known.fun
    assert excess <= 1e-8 * known.drop + 1e-12 * abs(known.fun)


@settings(max_examples=250)
@given(hard_problems(), forms)
def test_auto_agrees_with_an_independent_newton_solver(known, form):
    assert_agrees(known, known.attempt(form))
