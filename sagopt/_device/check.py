"""An array on a device and a loss, assembled into a checked risk."""

from typing import Any

from sagopt._design.of_matrix import MatrixDesign
from sagopt._device.device import Device
from sagopt._device.matrix import DeviceMatrix
from sagopt._device.risk import ClassRisk, DeviceRisk
from sagopt._input.matrix import check_shape, check_values
from sagopt._input.problem import check_datafit
from sagopt._input.scalars import check_flag
from sagopt._problem.problem import Layout
from sagopt._threads.pool import Pool


def check_matrix(X: Any, pool: Pool) -> DeviceMatrix:
    if hasattr(X, "detach"):  # PyTorch would record every product
        X = X.detach()
        if "strided" not in str(X.layout):
            raise TypeError("X is a sparse tensor. Pass a dense one, or a SciPy sparse matrix.")
    check_shape(tuple(X.shape))
    if "complex" in str(X.dtype):
        raise TypeError("X holds complex numbers, but must hold real ones. Pass X.real.")
    matrix = DeviceMatrix(X, Device(X), pool, range(X.shape[0]))
    check_values(matrix)
    return matrix


def check_risk(X: Any, *, fit_intercept: Any, pool: Pool, **rest: Any) -> tuple[DeviceRisk, Layout]:
    """As for data in host memory."""
    fit_intercept, matrix = check_flag(fit_intercept, "fit_intercept"), check_matrix(X, pool)
    shape = matrix.n, matrix.p
    datafit, layout = check_datafit(shape, fit_intercept, pool, rows_held=0, **rest)
    design = MatrixDesign(matrix, datafit.weights, fit_intercept or layout.hides_intercept)
    return (DeviceRisk if datafit.K == 1 else ClassRisk)(design, datafit), layout
