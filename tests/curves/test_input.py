import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxbayes as jb
from jaxbayes.models.curves._data import padded_size, read_series

pytestmark = pytest.mark.quick
X, Y = list(range(8)), [1.0, 3, 2, 5, 4, 6, 8, 7]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": [*Y[:3], np.inf, *Y[4:]]}, "y is infinite at row 3"),
        ({"x": [-np.inf, *X[1:]]}, "x is infinite at row 0"),
        ({"y": Y[1:]}, "x has 8 values but y has 7"),
        ({"x": X[:4], "y": Y[:4]}, "at least 5"),
        ({"x": [], "y": []}, "at least 5"),
        ({"y": [np.nan] * 8}, "after 8 rows with a missing value"),
        ({"x": [2] * 8}, "x is constant"),
        ({"x": np.ones((8, 2))}, r"one column.*\(8, 2\)"),
        ({"y": [*Y[:5], "n/a", *Y[6:]]}, "y has 'n/a' at row 5"),
        ({"y": np.array(Y) * 1j}, "y has 1j at row 0"),
        ({"y": pd.date_range("2020", periods=8)}, "y must hold numbers"),
        ({"x": ["01/02/2020"] * 8}, "x has '01/02/2020' at row 0"),
        ({"noise_sd": 0}, "noise_sd must be positive"),
        ({"noise_sd": [1, 2]}, "noise_sd has 2"),
        ({"noise": "cauchy"}, "noise must be one of 'gaussian'"),
        ({"method": "nuts"}, "method must be"),
        ({"prior": None}, "prior must be"),
        ({"dictionary": ["haar", "box"]}, "no kernel 'box'"),
        ({"dictionary": []}, "dictionary is empty"),
        ({"dictionary": ["kernels", "haar"]}, "'haar' more than once"),
        ({"dictionary": jb.Kernel("haar", jnp.cos)}, "built in"),
        ({"dictionary": jb.Kernel("k", np.cos)}, "jax.numpy"),
        ({"dictionary": jb.Kernel("k", jnp.sum)}, "one value for each z"),
        ({"dictionary": jb.Kernel("k", lambda z: jnp.sin(z) / z)}, "not finite at z = 0"),
        ({"expected_features": 0}, "expected_features must be a number from"),
        ({"expected_features": np.nan}, "expected_features must be"),
        ({"expected_features": "many"}, "expected_features must be"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"chains": 2.5}, "chains must be a whole number"),
        ({"thin": 0}, "thin must be"),
        ({"temperatures": [2, 1]}, "temperatures must start at 1"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(ValueError, match=message) as caught:
        jb.fit_curve(**{"x": X, "y": Y, **change})
    assert caught.type is jb.InputError


def test_rows_with_a_missing_value_are_dropped_and_counted():
    x, sd = [7, None, *X[2:]], [1, 1, 2, 3, 4, 5, np.nan, 6]
    with pytest.warns(jb.FitWarning, match="Dropped 3 of 8 rows.*first is row 1"):
        series = read_series(x, pd.array([1, 3, 2, pd.NA, 4, 6, 8, 7]), sd)
    assert series.x.tolist() == [2, 4, 5, 7, 7]
    assert series.y.tolist() == [2, 4, 6, 1, 7]
    assert series.noise_sd.tolist() == [2, 4, 5, 1, 6]


def test_padding_wastes_little_and_has_few_sizes():
    sizes = {n: padded_size(n) for n in range(256, 70_000, 7)}
    assert all(n <= size <= 1.25 * n for n, size in sizes.items())
    assert len(set(sizes.values())) < 40
