"""Jumps of posteriors that are written out by hand."""

import numpy as np
import pytest

from jaxbayes.models.curves._model import Feature
from jaxbayes.models.curves._posterior import Posterior
from jaxbayes.models.curves.dictionary._kernels import BUILT_IN
from jaxbayes.models.curves.report._jumps import find_jumps

pytestmark = pytest.mark.quick


def jumps(*draws, least=0.0):
    """Each draw is a list of (kernel, centre, width, coefficient), on x = 0, 1, ..., 199."""
    names, centres, widths, coefficients = zip(*(f for draw in draws for f in draw), strict=True)
    kernels = np.array([list(BUILT_IN).index(name) for name in names])
    features = Feature(np.array(centres), np.log(widths), kernels, np.array(coefficients, float))
    traces = {"n_features": np.array([[len(draw) for draw in draws]])}
    found = find_jumps(Posterior(tuple(BUILT_IN.values()), traces, features), np.arange(200.0), 0.2)
    return found[found[:, 4] >= least][:, [0, 3, 4]].round(2).tolist()


def step(centre, size):
    return "step", centre, 1.0, size


@pytest.mark.parametrize(
    "draw",
    [
        [("haar", 50.5, 0.2, 5)],
        [("haar", 50.0, 0.5, 5)],
        [("haar", 50.5, 1.0, 5)],
        [("exponential", 49.5, 0.8, 5)],
        [step(49.5, 5), step(51.5, -4.9)],
        [("laplace", 50.0, 1.0, 5), ("gaussian", 80.0, 3.0, 5)],
        [step(0.5, 5), step(198.5, 5)],
    ],
)
def test_spikes_and_smooth_features_are_not_jumps(draw):
    assert jumps(draw) == []


def test_a_box_of_three_rows_is_two_jumps():
    assert jumps([("haar", 50.0, 1.5, 5)]) == [[48.5, 5, 1], [51.5, -5, 1]]


def test_close_edges_add_up():
    assert jumps([step(49.5, 2), step(50.5, 3)]) == [[50.5, 5, 1]]
    assert jumps([step(49.5, -4), step(51.5, 5)]) == [[51.5, 1, 1]]


def test_one_jump_may_be_a_different_kernel_in_each_draw():
    box, decay = ("haar", 149.5, 100.0, 2), ("exponential", 49.5, 500.0, 2)
    assert jumps([step(49.5, 2)], [box], [decay], []) == [[49.5, 2, 0.75]]


def test_an_uncertain_place_is_one_jump_and_near_neighbours_are_two():
    vague = [[step(place + 0.5, 1)] for place in range(40, 61)]
    assert jumps(*vague) == [[50.5, 1, 1]]
    pairs = [[step(49.5 + i, 1), step(55.5 + j, 2)] for i in (-1, 0, 1) for j in (-1, 0, 1)]
    assert jumps(*pairs) == [[49.5, 1, 1], [55.5, 2, 1]]


def test_scattered_strays_do_not_add_up_to_a_jump():
    places = np.random.default_rng(0).uniform(5, 180, size=(400, 2))
    draws = [[step(190.5, 3), step(a, 0.1), step(b, 0.1)] for a, b in places]
    assert jumps(*draws, least=0.5) == [[190.5, 3, 1]]
