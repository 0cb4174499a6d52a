import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from sklearn import config_context
from threadpoolctl import threadpool_limits

from skglmmboot._inference.refits import batched
from skglmmboot.datasets import make_fractional_mixed

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.register_profile("long", settings.get_profile("seeded"), max_examples=300)


def pytest_configure(config):
    settings.load_profile(config.getoption("--hypothesis-profile", None) or "seeded")


@pytest.fixture(autouse=True, scope="session")
def single_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture
def data():
    """Well-behaved data, on which nothing warns."""
    return make_fractional_mixed(
        600,
        3,
        n_levels=24,
        coef=[0.5, -0.3, 0.0],
        intercept=0.3,
        rho=0.8,
        random_state=0,
    )


@pytest.fixture(params=[False, True], ids=["routing off", "routing on"])
def routing(request):
    with config_context(enable_metadata_routing=request.param):
        yield request.param


@pytest.fixture
def tight_refits(monkeypatch):
    """Solve refits as tightly as fits, so that a test can tell them apart finely."""
    monkeypatch.setattr(batched, "_SLACK", 1.0)
