"""The examples of docs/numpyro.md, as they are printed, find what was simulated."""

import re
from pathlib import Path

import numpy as np
import pytest

import jaxbayes as jb


@pytest.mark.filterwarnings("error::jaxbayes.FitWarning")
def test_the_examples():
    text, names = (Path(__file__).parents[2] / "docs/numpyro.md").read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)

    pulses = jb.summarise_features(names["mcmc"])
    assert pulses.counts.argmax() == 3
    for centre, height in (0.2, 3), (0.5, -2), (0.8, 1.5):
        near = pulses.draws[(pulses.draws["centre"] - centre).abs() < 0.02]
        assert near.groupby("draw")["height"].sum().mean() == pytest.approx(height, abs=0.3)

    rates = names["rates"].get_samples()["rate"].mean(0)
    np.testing.assert_allclose(rates[np.array([25, 75, 125])], [4, 12, 6], 0.2)
    assert jb.summarise_features(names["rates"]).counts.argmax() == 2

    assert np.flatnonzero(jb.summarise_features(names["found"]).inclusion > 0.5).tolist() == [3, 8]

    np.testing.assert_allclose(names["fits"].params["x_auto_loc"], [2, 3, 4], atol=0.1)
    grid = np.linspace(-6, 6, 4001)
    exact = np.trapezoid(np.exp(names["log_density"](grid, names["ys"][:, None])), grid)
    np.testing.assert_allclose(names["evidence"], np.log(exact), atol=0.3)
