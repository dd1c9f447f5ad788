import pytest
from convergence_cases import CappedPoisson, TiltedLogCosh

import sagopt


@pytest.fixture(scope="module", autouse=True)
def registered_losses():
    losses = {"tilted_log_cosh": TiltedLogCosh(), "capped_poisson": CappedPoisson()}
    for name, loss in losses.items():
        sagopt.register_loss(name, loss)
    yield
    for name in losses:
        sagopt.unregister_loss(name)
