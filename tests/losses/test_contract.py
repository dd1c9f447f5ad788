"""What counts as a loss: plain objects, C function pointers and subclasses of the built-in ones."""

import ctypes
import gc
import math
import re
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from known_optima import METHODS
from loss_formulas import LogCosh
from random_problems import random_problem
from scipy import LowLevelCallable, sparse

import sagopt
from sagopt import losses

Prototype = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double, ctypes.c_double, ctypes.c_void_p)


@pytest.mark.parametrize("method", METHODS)
def test_derivative_and_curvature_are_the_whole_contract(method):
    problem = random_problem("user_bare", density=0.7, l2=0.05, intercept=True, weighted=True)
    for X in problem.X, sparse.csr_array(problem.X):
        result = problem.fit(X, method=method)
        assert result.success and math.isnan(result.fun)
        assert problem.error(result) <= 1e-8 * problem.drop


@pytest.mark.parametrize("method", METHODS)
def test_unbounded_curvature_survives_overflow_in_math_exp(method):
    problem = random_problem("poisson", l2=1.0, intercept=True)
    problem.y *= 1000
    loss = SimpleNamespace(curvature=None, derivative=lambda u, y: math.exp(u) - y)
    result = problem.fit(loss=loss, method=method)
    assert result.success
    assert problem.error(result) <= 1e-8 * problem.drop


def test_two_class_turns_labels_into_signs_before_check_targets_sees_them():
    seen = []
    loss = SimpleNamespace(curvature=1.0, derivative=lambda u, y: u - y, two_class=True)
    loss.check_targets = lambda y: seen.append(y.tolist())
    result = sagopt.minimize(np.eye(2), ["b", "a"], loss, l2=0.5)
    assert seen == [[1, -1]] and result.classes.tolist() == ["a", "b"]
    assert result.x == pytest.approx([0.5, -0.5], abs=1e-3)


@pytest.mark.parametrize(
    ("loss", "error", "message"),
    [
        (LogCosh, TypeError, r"instance: LogCosh\(\)"),
        (SimpleNamespace(curvature=1.0), TypeError, "no method `derivative`"),
        (SimpleNamespace(derivative=min), TypeError, "no attribute `curvature`"),
        (SimpleNamespace(derivative=1.0, curvature=1), TypeError, "derivative must be a function"),
        (SimpleNamespace(derivative=min, curvature=0), ValueError, "curvature"),
        (SimpleNamespace(derivative=min, curvature=min), TypeError, "curvature"),
    ],
)
def test_a_broken_contract_is_named(loss, error, message):
    with pytest.raises(error, match=message):
        sagopt.minimize([[1.0]], [1.0], loss)


@pytest.mark.parametrize("method", METHODS)
def test_a_losss_own_exception_comes_through_and_does_not_linger(method):
    class Flaky(LogCosh):
        calls = 0

        def derivative(self, u, y):
            self.calls += np.isin(y, problem.y).all()  # it may refuse the targets' mean unheard
            if self.calls == 50:
                raise LookupError("mine")
            return super().derivative(u, y)

    problem, loss = random_problem("user_bare", l2=0.1), Flaky()
    with pytest.raises(LookupError, match="mine"):
        problem.fit(loss=loss, method=method)
    assert loss.calls == 50
    assert problem.fit(loss=loss, method=method).success


def test_a_ctypes_pointer_receives_its_user_data():
    @Prototype
    def derivative(u, y, data):
        delta = ctypes.c_double.from_address(data).value
        return max(-delta, min(u - y, delta))

    delta = ctypes.c_double(2.5)
    pointer = LowLevelCallable(derivative, ctypes.cast(ctypes.pointer(delta), ctypes.c_void_p))
    del derivative
    gc.collect()
    loss = SimpleNamespace(curvature=1.0, derivative=pointer)
    problem = random_problem("wide_huber", l2=0.1)
    sagopt.check_loss(loss)
    assert problem.error(problem.fit(loss=loss)) <= 1e-8 * problem.drop


@pytest.mark.parametrize("jit", [False, True])
def test_a_numba_cfunc_mixes_with_python_methods(jit, restored_registry):
    compiled = numba.cfunc("float64(float64, float64, voidptr)")(lambda u, y, data: u - y)
    pointer = LowLevelCallable(compiled.ctypes)
    loss = SimpleNamespace(curvature=1.0, derivative=pointer, value=lambda u, y: (u - y) ** 2 / 2)
    sagopt.register_loss("mixed", loss, jit=jit)
    problem = random_problem("squared", l2=0.1)
    assert problem.fit(loss="mixed", method="sag").fun == pytest.approx(problem.optimum, abs=1e-7)


def test_a_pointer_of_another_signature_is_refused():
    function = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(abs)
    loss = SimpleNamespace(curvature=1.0, derivative=LowLevelCallable(function))
    with pytest.raises(TypeError, match=r"must have 'double \(double, double, void \*\)'"):
        sagopt.minimize([[1.0]], [1.0], loss)


class Bent(losses.Squared):
    """Log-cosh, which any shortcut for quadratics would get wrong."""

    second_derivative = None

    def value(self, u, y):
        return math.log(math.cosh(u - y))

    def derivative(self, u, y):
        return math.tanh(super().derivative(u, y))


@pytest.mark.parametrize("method", METHODS)
def test_a_subclass_is_solved_as_it_is_written(method):
    problem = random_problem("user", l2=0.05, intercept=True)
    result = problem.fit(loss=Bent(), method=method)
    assert result.success
    assert result.fun == pytest.approx(problem.optimum, abs=1e-8)


def test_a_subclass_does_not_inherit_the_least_value():
    class Sunken(Bent):
        def value(self, u, y):
            return super().value(u, y) - 10

    problem = random_problem("user", l1=0.05)
    early = problem.fit(loss=Sunken(), method="saga", tol=0, max_passes=1)
    assert early.gap >= problem.error(early) > 1e-3


def test_the_losses_import_no_input_problem_or_solver_code():
    text = "".join(file.read_text() for file in Path(losses.__file__).parent.glob("*.py"))
    used = set(re.findall(r"(?:from|import) sagopt\b\.?(\w*)", text))
    assert used == {"losses", "_arrays", "_extras", "_kernels"}


def test_multinomial_cannot_be_overridden():
    class Mine(losses.Multinomial):
        def derivative(self, u, y):
            return 2 * super().derivative(u, y)

    with pytest.raises(TypeError, match="only scalar losses"):
        sagopt.minimize(np.eye(3), [0, 1, 2], Mine())
