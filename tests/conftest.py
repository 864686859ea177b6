import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import marglik as ml
from tests.helpers import decay_models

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
    folder = Path(os.environ.get("MARGLIK_DATA") or "none given")
    return folder if folder.is_dir() else pytest.skip("MARGLIK_DATA does not name a folder of data")


@pytest.fixture(scope="session")
def comparison():
    methods = ["laplace", "quickbayes", "bic", "importance"]
    return ml.compare(decay_models(), methods=methods, seed=1, loo=True)
