import pytest

from sagopt._kernels import core


@pytest.fixture(scope="module", params=core.instruction_sets())
def instruction_set(request):
    """Run a module's tests under each instruction set that this processor has."""
    core.use_instruction_set(request.param)
    yield request.param
    core.use_instruction_set(core.instruction_sets()[-1])
