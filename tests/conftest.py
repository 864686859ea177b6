import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import marglik as ml
from tests.helpers import decay_models
from validation.problems.problem import data_folder

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real():
    """The folder of real data."""
    return data_folder() or pytest.skip("MARGLIK_DATA does not name the folder of real data")


@pytest.fixture(scope="session")
def comparison():
    methods = ["laplace", "quickbayes", "bic", "importance"]
    return ml.compare(decay_models(), methods=methods, seed=1, loo=True)
