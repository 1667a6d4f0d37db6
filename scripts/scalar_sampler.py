"""The default curve sampler's moves as scalar float64 loops in numba: the peer for speed.

It branches wherever that saves work: absent features are skipped, and a move that is bound to
fail ends before it touches the data.
"""

import numpy as np
from numba import njit

from jaxbayes.models.curves._moves import (
    HOLD_ANCHOR_PROBABILITY,
    KERNEL_CHANGE_PROBABILITY,
    LONGEST_STRIDE,
)
from jaxbayes.models.curves._sampler import MOVES_PER_REFRESH, MOVES_PER_SWEEP

HAAR, LAPLACE, GAUSSIAN, EXPONENTIAL, STEP, RICKER = range(6)
CENTRE, LOG_WIDTH, KERNEL, COEFFICIENT = range(4)
ONE, LEFT, RIGHT, OLD, NEW, RESIDUAL = range(6)
compiled = njit(fastmath=True, error_model="numpy")


@compiled
def fill(out: np.ndarray, x: np.ndarray, feature: np.ndarray) -> None:
    """One loop for each kernel, and no exponential where its value would round to nothing."""
    centre, width, kernel = feature[CENTRE], np.exp(feature[LOG_WIDTH]), int(feature[KERNEL])
    if kernel == STEP:
        for i in range(len(x)):
            out[i] = 0.5 if x[i] >= centre else -0.5
        return
    reach = width * (1 if kernel == HAAR else 9 if kernel in (GAUSSIAN, RICKER) else 36)
    first = np.searchsorted(x, centre if kernel == EXPONENTIAL else centre - reach)
    last = np.searchsorted(x, centre + reach)
    out[:] = 0.0
    if kernel == HAAR:
        out[first:last] = 1.0
    elif kernel in (LAPLACE, EXPONENTIAL):
        for i in range(first, last):
            out[i] = np.exp(-abs(x[i] - centre) / width)
    else:
        dip = 1.0 if kernel == RICKER else 0.0
        for i in range(first, last):
            z = (x[i] - centre) / width
            out[i] = (1 - dip * z * z) * np.exp(-z * z / 2)


@compiled
def anchor(kernel: float, rng: np.random.Generator) -> float:
    return np.floor(3 * rng.random()) - 1 if kernel == HAAR else 0.0


@compiled
def perturb(new: np.ndarray, old: np.ndarray, low: float, rng: np.random.Generator) -> None:
    stride = LONGEST_STRIDE * np.exp(rng.random() * min(low + 2.5, -3.0))
    change = rng.random() < KERNEL_CHANGE_PROBABILITY
    new[KERNEL] = np.floor(6 * rng.random()) if change else old[KERNEL]
    new[LOG_WIDTH] = old[LOG_WIDTH] + stride * rng.standard_normal()
    before = anchor(old[KERNEL], rng)
    after = anchor(new[KERNEL], rng) if change else before
    new[CENTRE] = old[CENTRE] + before * np.exp(old[LOG_WIDTH]) - after * np.exp(new[LOG_WIDTH])
    if not ((change or before != 0) and rng.random() < HOLD_ANCHOR_PROBABILITY):
        width = np.exp((old[LOG_WIDTH] + new[LOG_WIDTH]) / 2)
        new[CENTRE] += stride * width * rng.standard_normal()


@compiled
def flanking(features: np.ndarray, count: int, point: float, skip: int) -> tuple[int, int]:
    left, right, left_gap, right_gap = -1, -1, 1e9, 1e9
    for slot in range(count):
        offset = features[slot, CENTRE] - point
        if slot != skip and -left_gap < offset < 0:
            left, left_gap = slot, -offset
        elif slot != skip and 0 <= offset < right_gap:
            right, right_gap = slot, offset
    return left, right


@compiled
def eliminate(gram: np.ndarray, columns: np.ndarray, now: np.ndarray, prior: np.ndarray) -> None:
    """Add the priors to the Gram matrix, and factor out the three columns that stay."""
    for i in range(5):
        gram[i, i] += prior[i]
        gram[RESIDUAL, i] -= prior[i] * now[i]
    for k in range(3):
        gram[k, k] = np.sqrt(gram[k, k])
        for i in range(k + 1, len(columns)):
            gram[i, k] /= gram[k, k]
            for j in range(k + 1, i + 1):
                gram[i, j] -= gram[i, k] * gram[j, k]


@compiled
def dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@compiled
def subtract(residuals: np.ndarray, coefficient: float, column: np.ndarray) -> None:
    for i in range(len(column)):
        residuals[i] -= coefficient * column[i]


@compiled
def fill_gram(gram: np.ndarray, columns: np.ndarray, present: np.ndarray, weight: float) -> None:
    for a in range(6):
        for b in range(min(a + 1, 5)):
            gram[a, b] = weight * dot(columns[a], columns[b]) if present[a] and present[b] else 0.0


@compiled
def sample(
    x: np.ndarray,
    y: np.ndarray,
    low: float,
    sigma_scale: float,
    sweeps: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """J and sigma after each sweep, for evenly spaced x and the default prior."""
    features, count, intercept, stale = np.zeros((4096, 4)), 0, 0.0, 0
    columns, gram, present = np.ones((6, len(x))), np.zeros((6, 6)), np.ones(6, np.bool_)
    new, now, shift, prior = np.zeros(4), np.zeros(5), np.zeros(5), np.zeros(5)
    residuals, trace = columns[RESIDUAL], np.zeros((sweeps, 2))
    for sweep in range(sweeps):
        if stale >= MOVES_PER_REFRESH * count:
            residuals[:], stale = y - intercept, 0
            for slot in range(count):
                fill(columns[OLD], x, features[slot])
                subtract(residuals, features[slot, COEFFICIENT], columns[OLD])
        stale += MOVES_PER_SWEEP
        weight = rng.gamma(0.01 + len(x) / 2) / (sigma_scale + np.sum(residuals**2) / 2)
        prior[:] = rng.gamma(2 + count / 2) / (8 + np.sum(features[:count, COEFFICIENT] ** 2) / 2)
        prior[ONE], rate = 1 / 9, rng.gamma(1.0 + count) / 1.1
        shares = np.array(
            [rng.gamma(1.0 + np.sum(features[:count, KERNEL] == k)) for k in range(6)]
        )
        log_shares = np.log(6 * shares / shares.sum())

        for _ in range(MOVES_PER_SWEEP):
            kind = rng.random()
            birth, death = kind < 0.25, 0.25 <= kind < 0.5
            if count == (len(features) if birth else 0):
                continue
            slot = count if birth else int(rng.random() * count)
            old, log_ratio = features[slot], 0.0
            if birth:
                new[CENTRE], new[LOG_WIDTH] = rng.random(), low * rng.random()
                new[KERNEL] = np.floor(6 * rng.random())
                old[:], log_ratio = new, np.log(rate / (count + 1))
            elif death:
                new[:], log_ratio = old, np.log(count / rate)
            else:
                perturb(new, old, low, rng)
                if not (0 <= new[CENTRE] <= 1 and low <= new[LOG_WIDTH] <= 0):
                    continue
            reach = np.exp((old[LOG_WIDTH] + new[LOG_WIDTH]) / 2) * rng.random() / 2
            point = (old[CENTRE] + new[CENTRE]) / 2 + reach * rng.standard_normal()
            left, right = flanking(features, count, point, slot)

            now[ONE], now[NEW], present[NEW] = intercept, 0.0, not death
            for column, source in (LEFT, left), (RIGHT, right), (OLD, -1 if birth else slot):
                present[column] = source >= 0
                now[column] = features[source, COEFFICIENT] if source >= 0 else 0.0
                if source >= 0:
                    fill(columns[column], x, features[source])
            if not death:
                fill(columns[NEW], x, new)
            fill_gram(gram, columns, present, weight)
            eliminate(gram, columns, now, prior)

            # In float64 the marginal likelihoods can be compared directly, with no second pass.
            pull_old = gram[RESIDUAL, OLD] + now[OLD] * gram[OLD, OLD]
            pull_new = gram[RESIDUAL, NEW] + now[OLD] * gram[NEW, OLD]
            log_ratio += (pull_new**2 / gram[NEW, NEW] - pull_old**2 / gram[OLD, OLD]) / 2
            log_ratio += np.log(gram[OLD, OLD] / gram[NEW, NEW]) / 2
            log_ratio += 0.0 if death else log_shares[int(new[KERNEL])]
            log_ratio -= 0.0 if birth else log_shares[int(old[KERNEL])]
            if np.log(1 - rng.random()) >= log_ratio:
                continue

            shift[OLD] = -now[OLD]
            shift[NEW] = pull_new / gram[NEW, NEW] + rng.standard_normal() / gram[NEW, NEW] ** 0.5
            for k in range(2, -1, -1):
                target = gram[RESIDUAL, k] + rng.standard_normal()
                for j in range(k + 1, 5):
                    target -= gram[j, k] * shift[j]
                shift[k] = target / gram[k, k]
            for column in range(5):
                if present[column]:
                    subtract(residuals, shift[column], columns[column])
            intercept += shift[ONE]
            for column, source in (LEFT, left), (RIGHT, right):
                if source >= 0:
                    features[source, COEFFICIENT] += shift[column]
            new[COEFFICIENT] = shift[NEW]
            old[:] = features[count - 1] if death else new
            count += int(birth) - int(death)
        trace[sweep] = float(count), weight**-0.5
    return trace
