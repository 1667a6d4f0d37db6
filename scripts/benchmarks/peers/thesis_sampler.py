"""The model and moves of Lee (2018), section 2.4, as scalar loops in numba: the peer for mixing.

Births come from the prior. A walk moves one feature's centre and width by Metropolis steps, whose
sizes span two decades, then draws its kernel and its coefficient from their conditionals.
"""

import numpy as np
from benchmarks.peers.scalar_sampler import (
    CENTRE,
    COEFFICIENT,
    KERNEL,
    LOG_WIDTH,
    compiled,
    dot,
    fill,
    subtract,
)

from jaxbayes.models.curves._prior import Prior
from jaxbayes.models.curves.rjmcmc._sampler import MOVES_PER_SWEEP

KERNELS = ("haar", "laplace", "gaussian")


@compiled
def column_gain(residuals: np.ndarray, size: float, column: np.ndarray) -> float:
    """Half of what `size` times a column takes off the sum of squares."""
    return size * dot(column, residuals) - size**2 * dot(column, column) / 2


@compiled
def gain(x: np.ndarray, residuals: np.ndarray, feature: np.ndarray, column: np.ndarray) -> float:
    """The feature's values are left in `column`."""
    fill(column, x, feature)
    return column_gain(residuals, feature[COEFFICIENT], column)


@compiled
def draw_log_width(low: float, rate: float, rng: np.random.Generator) -> float:
    """An exponential width, cut to its range."""
    return np.log(-np.log(rng.uniform(np.exp(-rate), np.exp(-rate * np.exp(low)))) / rate)


@compiled
def walk(
    x: np.ndarray,
    without: np.ndarray,
    feature: np.ndarray,
    column: np.ndarray,
    weight: float,
    prior: tuple[float, float, float],
    rng: np.random.Generator,
) -> None:
    """`without` holds the residuals with the feature taken out."""
    low, width_rate, coefficient_sd = prior
    now = gain(x, without, feature, column)
    for field in CENTRE, LOG_WIDTH:
        before, stride = feature[field], 100 ** -rng.random() * rng.standard_normal()
        feature[field] += stride * (np.exp(feature[LOG_WIDTH]) if field == CENTRE else 1.0)
        log_ratio = 0.0
        if field == LOG_WIDTH:
            log_ratio = stride - width_rate * (np.exp(feature[field]) - np.exp(before))
        inside = 0 <= feature[CENTRE] <= 1 and low <= feature[LOG_WIDTH] <= 0
        proposed = gain(x, without, feature, column) if inside else -1e30
        if -rng.standard_exponential() < log_ratio + weight * (proposed - now):
            now = proposed
        else:
            feature[field] = before
    held, best, chosen = feature[KERNEL], -1e30, 0
    for kernel in range(len(KERNELS)):
        feature[KERNEL] = kernel
        log_weight = weight * (now if kernel == held else gain(x, without, feature, column))
        score = log_weight - np.log(rng.standard_exponential())
        if score > best:
            best, chosen = score, kernel
    feature[KERNEL] = chosen
    fill(column, x, feature)
    precision = weight * dot(column, column) + coefficient_sd**-2
    feature[COEFFICIENT] = rng.normal(weight * dot(column, without) / precision, precision**-0.5)


@compiled
def run_chain(
    x: np.ndarray,
    y: np.ndarray,
    prior: tuple[float, float, float],
    sigma_scale: float,
    sweeps: int,
    rng: np.random.Generator,
) -> np.ndarray:
    low, width_rate, coefficient_sd = prior
    features, count, residuals, column = np.zeros((4096, 4)), 0, y.copy(), np.zeros(len(x))
    trace = np.zeros((sweeps, 2))
    for sweep in range(sweeps):
        weight = rng.gamma(0.01 + len(x) / 2) / (sigma_scale + dot(residuals, residuals) / 2)
        rate = rng.gamma(1.0 + count) / 1.1
        for _ in range(MOVES_PER_SWEEP):
            kind = int(3 * rng.random())
            if kind == 0:
                new = features[count]
                new[CENTRE], new[LOG_WIDTH] = rng.random(), draw_log_width(low, width_rate, rng)
                new[KERNEL] = np.floor(len(KERNELS) * rng.random())
                new[COEFFICIENT] = coefficient_sd * rng.standard_normal()
                log_ratio = weight * gain(x, residuals, new, column) + np.log(rate / (count + 1))
                if -rng.standard_exponential() < log_ratio:
                    subtract(residuals, new[COEFFICIENT], column)
                    count += 1
            elif count:
                old = features[int(count * rng.random())]
                fill(column, x, old)
                subtract(residuals, -old[COEFFICIENT], column)
                loss = column_gain(residuals, old[COEFFICIENT], column)
                if kind == 1 and -rng.standard_exponential() < np.log(count / rate) - weight * loss:
                    count -= 1
                    old[:] = features[count]
                    continue
                if kind == 2:
                    walk(x, residuals, old, column, weight, prior, rng)
                subtract(residuals, old[COEFFICIENT], column)
        trace[sweep] = float(count), weight**-0.5
    return trace


def sample(x: np.ndarray, y: np.ndarray, prior: Prior, sweeps: int, seed: int) -> np.ndarray:
    """J and sigma after each sweep, for a standardised series."""
    numbers = prior.min_log_width, prior.width_rate, prior.coefficient_sd.start
    return run_chain(x, y, numbers, prior.sigma.scale, sweeps, np.random.default_rng(seed))
