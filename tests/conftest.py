import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from emulation.standin import emulated_gpu
from gpu_pnp.grid.work import WorkArrays
from support import BACKENDS

WorkArrays.spoils = True

# Hypothesis would also draw constants from whatever modules a worker happens to have imported.
providers._get_local_constants = lambda: providers._local_constants
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(params=BACKENDS)
def backend(request):
    """Every backend that runs here, which includes `cuda` on a machine with a GPU."""
    return request.param


@pytest.fixture(params=[name for name in BACKENDS if name != "numpy"])
def compiled(request):
    """For tests too long to repeat on `numpy`."""
    return request.param


@pytest.fixture
def gpu():
    with emulated_gpu() as device:
        yield device
