"""Simulated density regressions. Those in `CASES` give the true log-density of their rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats


class Sample(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    log_density: np.ndarray


GATES = np.array([[-4.0, -5], [0, 0], [-4, 5]])
LINES = np.array([[3.0, 1], [0, -2], [-1, 1.5]])
SDS = np.array([0.3, 0.5, 0.8])


def _mixture(
    rng: np.random.Generator, x: np.ndarray, logits: np.ndarray, means: np.ndarray, sds: np.ndarray
) -> Sample:
    chosen = (logits + rng.gumbel(size=means.shape)).argmax(1)
    y = rng.normal(means, sds)[np.arange(len(x)), chosen]
    terms = special.log_softmax(logits, 1) + stats.norm.logpdf(y[:, None], means, sds)
    return Sample(x, y, special.logsumexp(terms, 1))


def _drawn(rng: np.random.Generator, x: np.ndarray, law: stats.rv_continuous) -> Sample:
    y = law.rvs(len(x), random_state=rng)
    return Sample(x, y, law.logpdf(y))


def three_experts(rng: np.random.Generator, rows: int, columns: int = 1) -> Sample:
    """The model itself. Only the first column matters."""
    x = rng.uniform(-2, 2, (rows, columns))
    design = np.column_stack([np.ones(rows), x[:, 0]])
    return _mixture(rng, x, design @ GATES.T, design @ LINES.T, SDS)


def crossing(rng: np.random.Generator, rows: int) -> Sample:
    x = rng.normal(size=(rows, 2))
    return _mixture(rng, x, x[:, 1:] * [0, 1], x[:, :1] * [1, -1] + [0, 1], np.array([0.3, 0.6]))


def line(rng: np.random.Generator, rows: int) -> Sample:
    x = rng.normal(size=(rows, 5))
    return _drawn(rng, x, stats.norm(x @ [1, -1, 0.5, 0.2, 0]))


def wave(rng: np.random.Generator, rows: int) -> Sample:
    x = rng.uniform(0, 1, (rows, 1))
    return _drawn(rng, x, stats.norm(np.sin(12 * x[:, 0]), 0.1 + 0.4 * x[:, 0]))


def skewed(rng: np.random.Generator, rows: int) -> Sample:
    x = rng.normal(size=(rows, 2))
    return _drawn(rng, x, stats.gamma(3, scale=np.exp(x[:, 0] / 2)))


def heavy(rng: np.random.Generator, rows: int) -> Sample:
    x = rng.normal(size=(rows, 3))
    return _drawn(rng, x, stats.t(3, x[:, 0] + np.abs(x[:, 1])))


def friedman(rng: np.random.Generator, rows: int) -> Sample:
    """The first function of Friedman (1991), in which five of ten columns matter."""
    x = rng.uniform(0, 1, (rows, 10))
    a, b, c, d, e = x.T[:5]
    mean = 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e
    return _drawn(rng, x, stats.norm(mean))


def prices(rng: np.random.Generator, rows: int) -> tuple[pd.DataFrame, np.ndarray]:
    """A skewed y, from six numbers and four text columns of six levels each: 26 terms."""
    numbers, levels = rng.normal(size=(rows, 6)), rng.integers(6, size=(rows, 4))
    effects = rng.normal(0, 0.2, (6, 4))[levels, np.arange(4)].sum(1)
    a, b, c, d = numbers.T[:4]
    log_mean = 0.5 * a + 0.3 * np.abs(b) + 0.1 * c * d + effects
    table = pd.DataFrame(numbers).add_prefix("number")
    text = pd.DataFrame(np.array(list("abcdef"))[levels]).add_prefix("text")
    return table.join(text), rng.lognormal(log_mean, 0.1 + 0.04 * levels[:, 0])


CASES: dict[str, Callable[[np.random.Generator, int], Sample]] = {
    case.__name__: case for case in (three_experts, crossing, line, wave, skewed, heavy, friedman)
}
