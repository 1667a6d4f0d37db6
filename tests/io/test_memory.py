import numpy as np
import pandas as pd
import pytest

import jaxbayes as jb
from jaxbayes.io import _memory
from jaxbayes.io.tables._read import read_table

pytestmark = pytest.mark.quick
X = np.random.default_rng(0).normal(size=(2000, 3))
SITES = pd.DataFrame({"site": [f"s{i % 1000}" for i in range(2000)]})


@pytest.mark.parametrize(
    ("fit", "cure"),
    [
        (lambda: jb.fit_curve(*X.T[:2], draws=10**5), "Lower `draws`"),
        (lambda: jb.fit_curves(X[:, 0], X.T, chains=10**4), "`chains`"),
        (lambda: jb.select_variables(X.T.repeat(400, 0), X[:1200, 0]), "fewer columns"),
        (lambda: jb.select_variables(X, X[:, 0], particles=10**6), "`particles`"),
        (lambda: jb.fit_density_regression(SITES, X[:, 0]), "'site', which has 1000 levels"),
        (lambda: jb.deconvolve(X, method="gibbs", chains=10**4), "Lower `chains`"),
    ],
)
def test_a_fit_that_cannot_fit_in_memory_is_refused_before_it_runs(monkeypatch, fit, cure):
    monkeypatch.setattr(_memory, "total_memory", lambda: 2e7)
    monkeypatch.setattr("jax.stages.Lowered.compile", pytest.fail)
    with pytest.raises(jb.InputError, match=f"needs at least .* GB of memory.*{cure}"):
        fit()


def test_a_containers_limit_counts_and_refuses_a_large_file(tmp_path, monkeypatch):
    for name, text in {"none": "max", "limit": "1000", "table": "x\n" + "1\n" * 200}.items():
        (tmp_path / name).write_text(text)
    limits = [tmp_path / name for name in ("absent", "none", "limit")]
    monkeypatch.setattr(_memory, "_CONTAINER_LIMITS", limits)
    assert _memory.total_memory() == 1000
    with pytest.raises(jb.InputError, match=r"Reading .* needs at least"):
        read_table(str(tmp_path / "table"))
