import gc
import os
import tempfile
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import jaxbayes as jb

matplotlib.use("agg")

MAPPINGS = Path("/proc/self/maps")


def pytest_configure(config):
    """Compiling is most of the tests' time, so workers and their children share one new cache."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jaxbayes-compiled-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # See jaxbayes/cli/_cache.py.


@pytest.fixture(scope="module", autouse=True)
def room_to_compile():
    """JAX keeps all that it compiles, and XLA crashes at Linux's limit of 65,530 mappings."""
    if MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > 25_000:
        import jax

        from jaxbayes.runtime import _sharded, _threads

        _threads._program.cache_clear()
        _sharded._program.cache_clear()
        jax.clear_caches()
        gc.collect()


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
