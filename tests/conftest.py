import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import jaxbayes as jb

matplotlib.use("agg")


@pytest.fixture(scope="session")
def real_data():
    if "JAXBAYES_DATA" not in os.environ:
        pytest.skip("JAXBAYES_DATA does not name the folder of real data sets")
    return Path(os.environ["JAXBAYES_DATA"])


@pytest.fixture(scope="session")
def curve_data(real_data):
    return real_data / "curves"


@pytest.fixture(scope="session")
def step_series():
    """A rise of 3 between x = 39 and x = 40, in noise of sd 0.3."""
    x = np.arange(100.0)
    return x, 10 + 3.0 * (x >= 40) + 0.3 * np.random.default_rng(0).normal(size=100)


@pytest.fixture(scope="session")
def step_fit(step_series):
    return jb.fit_curve(*step_series)
