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
from scipy import special
from scipy.special import expit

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


SHIFT = 0.0


class Shifted:
    curvature = factor = 1.0

    def derivative(self, u, y):
        return u - self.factor * y + SHIFT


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

    with pytest.raises(TypeError, match=r"cannot compile Wordy\.derivative.*`return float\(pickle"):
        compiled(Wordy())
    assert "compiled" not in sagopt.available_losses()


class Everything:
    """Not a loss, but a different construct for each target."""

    curvature, sigma, big = None, 2, 10**10

    def clip(self, r, limit=1.0, *, slope=1):
        return slope * np.clip(np.clip(r, -limit, 9), a_min=None, a_max=limit)

    def derivative(self, u, y):
        t = abs(u) + 0.1
        found = (
            np.where(u > 0.3, u, np.where(u < -1, -1, 0.0)) * 1.0,
            self.clip(u, slope=3, limit=0.7),
            u * self.sigma**-2,
            u * self.big**2,
            expit(u),
            special.log_expit(u),
            special.ndtr(u),
            special.log_ndtr(u),
            special.gammaln(t),
            special.erf(u),
            special.erfc(u),
            special.xlogy(self.sigma, t),
            np.logaddexp(0, u),
        )
        return found[int(y) % 13]


def test_numpy_scipy_keywords_and_integers_mean_what_they_do_in_python():
    source, u = Everything(), [-41.3, -2.2, -0.4, 0.0, 0.5, 3.7, 39.1]
    loss = compiled(source)
    for y in range(13):
        expected = [source.derivative(at, y) for at in u]
        np.testing.assert_allclose(loss.derivative(u, y), expected, rtol=1e-13, err_msg=y)


def test_an_index_out_of_range_raises_as_in_python():
    class ByGrade:
        curvature, costs = 3.0, np.array([[1.0, 2.0, 3.0], [1.0, 1.0, 1.0]])

        def derivative(self, u, y):
            return self.costs[0, int(y)] * (u - y)

    with pytest.raises(IndexError):
        sagopt.minimize(np.eye(3), [1, 2, 3], compiled(ByGrade()))


def test_a_loss_that_compiles_to_something_else_is_refused():
    class Wraps:
        curvature, big = 1.0, 2**40

        def derivative(self, u, y):
            return (u - y) * (self.big * self.big) / 2.0**80

    with pytest.raises(ValueError, match=r"Wraps\.derivative differs from Python's at u = "):
        compiled(Wraps())


def test_integers_that_wrap_only_on_a_rare_row_are_an_error_there():
    class Rarely:
        curvature, big = 1.0, 2**40

        def derivative(self, u, y):
            return (u - y) * (self.big * self.big / 2.0**80 if y == 11.5 else 1.0)

    loss = compiled(Rarely())
    assert loss.derivative(0.0, 11.0) == -11
    with pytest.raises(ValueError, match=r"y = 11\.5"):
        sagopt.minimize(np.eye(3), [1, 11.5, 3], loss)


def test_a_copy_keeps_the_class_attributes_and_globals_of_its_own_time(monkeypatch):
    first = pickle.dumps(compiled(Shifted()))
    monkeypatch.setattr(Shifted, "factor", 3.0)
    monkeypatch.setitem(globals(), "SHIFT", 0.5)
    second = pickle.dumps(compiled(Shifted()))
    found = [pickle.loads(one).derivative(0.0, 1.0) for one in (first, second, first)]
    assert found == [-1.0, -2.5, -1.0]


def test_without_numba_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    with pytest.raises(ImportError, match=r"\[jit\]"):
        compiled(LogCosh())
    assert compiled(sagopt.losses.Huber(2.0)) == sagopt.losses.Huber(2.0)
