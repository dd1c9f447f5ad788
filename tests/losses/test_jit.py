"""`jit=True` compiles the user's own class."""

import copy
import math
import pickle
import sys
from dataclasses import dataclass

import cloudpickle
import numpy as np
import pytest
from loss_formulas import LogCosh
from random_problems import random_problem

import sagopt

pytestmark = pytest.mark.usefixtures("restored_registry")


class Mixture:
    """A sum of log-cosh losses, written with each kind of attribute and method."""

    power = 2

    def __init__(self, scale):
        self.scale, self.shifts, self.shares = scale, np.array([-1.0, 0.5]), [0.25, 0.75]
        self.notes = {"unused": "so Numba need not understand it"}

    @property
    def curvature(self):
        return self.scale**self.power

    @staticmethod
    def bend(r):
        return math.tanh(r)

    def residual(self, u, y, k):
        return u - y - self.shifts[k]

    def derivative(self, u, y):
        total = 0.0
        for k in range(len(self.shifts)):
            total += self.shares[k] * self.bend(self.residual(u, y, k))
        return self.curvature * total


def compiled(loss):
    sagopt.register_loss("compiled", loss, jit=True, overwrite=True)
    return sagopt.get_loss("compiled")


def test_a_compiled_loss_gives_the_same_fit_without_entering_python():
    problem, source = random_problem("user", l2=0.1, intercept=True), Mixture(1.5)
    options = {"method": "sag", "tol": 0, "max_passes": 3}
    expected = problem.fit(loss=source, **options).x
    loss = compiled(source)
    source.scale, source.shifts[0] = 9.0, 9.0  # too late to matter

    called, profiler = set(), sys.getprofile()
    sys.setprofile(lambda frame, event, argument: called.add(frame.f_code))
    try:
        found = problem.fit(loss="compiled", **options).x
    finally:
        sys.setprofile(profiler)
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    assert sagopt.minimize.__code__ in called and Mixture.derivative.__code__ not in called
    assert (loss.scale, loss.curvature) == (1.5, 2.25)
    assert not hasattr(loss, "value")


def test_a_compiled_loss_pickles_with_its_attributes():
    @dataclass
    class Scaled:
        curvature: float
        two_class = True

        def derivative(self, u, y):
            return self.curvature * (u - y)

    pickles = [cloudpickle.dumps(compiled(Scaled(scale))) for scale in (2.0, 3.0)]
    first, second, again = map(pickle.loads, [*pickles, pickles[0]])
    assert first.derivative([1.0, 2.0], 0.0).tolist() == [2, 4]  # only compiled code takes lists
    assert copy.deepcopy(second).derivative(1.0, 0.0) == 3
    assert second.two_class
    assert again is first  # a worker compiles each loss once, not once for each task


def test_an_exception_in_compiled_code_comes_through():
    class Picky(LogCosh):
        def derivative(self, u, y):
            if y == 7:
                raise LookupError("no sevens")
            return u - y

    loss = compiled(Picky())
    for method in "auto", "sag":
        with pytest.raises(LookupError, match="no sevens"):
            sagopt.minimize(np.eye(3), [1, 7, 2], loss, method=method)
    assert sagopt.minimize(np.eye(3), [1, 3, 2], loss).success


def test_every_method_of_a_subclass_of_a_built_in_loss_is_compiled():
    class Mine(sagopt.losses.Huber):
        def value(self, u, y):
            r = abs(u - y)
            return 1 + (r**2 / 2 if r < self.delta else self.delta * (r - self.delta / 2))

    problem = random_problem("wide_huber", l2=0.1)
    assert problem.fit(loss=compiled(Mine(2.5))).fun == pytest.approx(1 + problem.optimum)


def test_code_that_numba_cannot_compile_is_named_and_not_registered():
    class Wordy(LogCosh):
        def derivative(self, u, y):
            return float(pickle.dumps(u)[0])

    with pytest.raises(TypeError, match=r"Numba cannot compile Wordy\.derivative"):
        compiled(Wordy())
    assert "compiled" not in sagopt.available_losses()


def test_without_numba_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    with pytest.raises(ImportError, match=r"\[jit\]"):
        compiled(LogCosh())
    assert compiled(sagopt.losses.Huber(2.0)) == sagopt.losses.Huber(2.0)
