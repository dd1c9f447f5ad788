"""Ways to put an array on a device. All but the first need a CUDA card."""

import array_api_strict
import numpy as np
import pytest


def strict(array, device="device1"):
    """Its device refuses to be read as a NumPy array, so a stray transfer fails."""
    return array_api_strict.asarray(np.array(array), device=array_api_strict.Device(device))


def torch_cuda(array):
    torch = pytest.importorskip("torch")
    if not torch.cuda.is_available():
        pytest.skip("PyTorch finds no card")
    return torch.as_tensor(np.array(array), device="cuda")


def cupy_cuda(array):
    cupy = pytest.importorskip("cupy")
    if not cupy.cuda.is_available():
        pytest.skip("CuPy finds no card")
    return cupy.asarray(array)


def jax_cuda(array):
    jax = pytest.importorskip("jax")
    if jax.default_backend() != "gpu":
        pytest.skip("JAX finds no card")
    with jax.enable_x64(True):
        return jax.numpy.asarray(array)


ON_A_CARD = [pytest.param(put, marks=pytest.mark.gpu) for put in (torch_cuda, cupy_cuda, jax_cuda)]
every_device = pytest.mark.parametrize("put", [strict, *ON_A_CARD])
