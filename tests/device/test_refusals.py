"""What a fit on a device refuses, and how it says so."""

import sys

import array_api_strict
import numpy as np
import pytest
from devices import every_device, strict, torch_cuda
from embeddings import embeddings

import sagopt
from sagopt._device.device import Device
from sagopt.estimators import SAGClassifier, SAGClassifierCV

X, y = embeddings(60, 4, 2)


@pytest.mark.parametrize("option", [{"method": "sag"}, {"method": "point-saga"}, {"step": 0.1}])
def test_the_row_methods(option):
    with pytest.raises(ValueError, match=f"a device cannot honour {next(iter(option))}"):
        sagopt.minimize(strict(X), y, **option)


@pytest.mark.parametrize("fit", [sagopt.minimize, SAGClassifier().fit])
@pytest.mark.parametrize("name", ["y", "sample_weight", "offset"])
@pytest.mark.parametrize("put", [strict, np.asarray])
def test_mixed_devices(fit, name, put):
    with pytest.raises(ValueError, match=rf"{name} is on the device .*device2.* but X is"):
        fit(put(X), **{"y": y, name: strict(y, "device2")})


@every_device
def test_a_missing_value_is_placed(put):
    spoilt = X.copy()
    spoilt[41, 2] = np.nan
    with pytest.raises(ValueError, match=r"NaN .* row 41, column 2"):
        sagopt.minimize(put(spoilt), y)
    with pytest.raises(ValueError, match=r"NaN .* row 41, column 2"):
        SAGClassifier().fit(X, y).predict(put(spoilt))


@pytest.mark.parametrize(
    ("array", "text"), [(X[:, 0], "two dimensions"), (X[:0], "empty"), (X + 1j, "complex")]
)
def test_an_array_of_the_wrong_kind(array, text):
    with pytest.raises((TypeError, ValueError), match=text):
        sagopt.minimize(strict(array), y)


def test_a_search():
    with pytest.raises(TypeError, match="SAGClassifierCV would copy its rows"):
        SAGClassifierCV().fit(strict(X), y)


def test_a_state_from_host_memory():
    with pytest.raises(ValueError, match="fit in host memory"):
        sagopt.minimize(strict(X), y, state=sagopt.minimize(X, y).state)


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("CUDA out of memory. Tried to")])
def test_exhausted_memory(error, monkeypatch):
    def put(*_):
        raise error

    monkeypatch.setattr(Device, "put", put)
    with pytest.raises(MemoryError, match=r"device1.* ran out of memory"):
        sagopt.minimize(strict(X), y)


def test_a_device_without_float64(monkeypatch):
    info = type(array_api_strict.__array_namespace_info__())
    monkeypatch.setattr(info, "dtypes", lambda *_, **__: {"float32": array_api_strict.float32})
    with pytest.raises(TypeError, match="no float64"):
        sagopt.minimize(strict(X), y)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "array_api_compat", None)
    with pytest.raises(ImportError, match=r"\[gpu\]"):
        sagopt.minimize(strict(X), y)


def test_an_array_of_the_host_gives_what_numpys_does():
    fits = (sagopt.minimize(A, y, method="sag", rng=0) for A in (X, strict(X, "CPU_DEVICE")))
    np.testing.assert_array_equal(*(fit.x for fit in fits))


@pytest.mark.gpu
@pytest.mark.parametrize("precision", ["highest", "high"])
def test_pytorch_is_left_as_it_was(precision):
    A, labels = embeddings(900, 60, 40)
    there, torch = torch_cuda(A).requires_grad_(), sys.modules["torch"]
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision(precision)
    try:
        assert sagopt.minimize(there, labels, "multinomial").success
        assert torch.get_float32_matmul_precision() == precision and there.grad is None
    finally:
        torch.set_float32_matmul_precision(before)
