"""The default curve sampler's moves as scalar float64 loops in numba: the peer for speed.

It branches wherever that saves work. In float64 it can also keep the coefficients' covariance in
place of an orthonormal basis, so that a move makes one pass over the columns and commits with none.
"""

import numpy as np
from numba import njit

from jaxbayes.models.curves.rjmcmc._moves import (
    BOX_MOVE_PROBABILITY,
    HOLD_ANCHOR_PROBABILITY,
    KERNEL_CHANGE_PROBABILITY,
    LONGEST_STRIDE,
)
from jaxbayes.models.curves.rjmcmc._sampler import MOVES_PER_SWEEP
from jaxbayes.models.curves.rjmcmc._window import FEW, HELD

HAAR, LAPLACE, GAUSSIAN, EXPONENTIAL, STEP, RICKER = range(6)
CENTRE, LOG_WIDTH, KERNEL, COEFFICIENT = range(4)
FEWEST, MOST, LEAST_HELD, MOST_HELD = FEW[0], FEW[-1], HELD[0], HELD[-1]
NEVER = -1e30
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
def perturb(
    new: np.ndarray, old: np.ndarray, change: bool, low: float, rng: np.random.Generator
) -> None:
    stride = LONGEST_STRIDE * np.exp(rng.random() * min(low + 2.5, -3.0))
    new[KERNEL] = np.floor(6 * rng.random()) if change else old[KERNEL]
    new[LOG_WIDTH] = old[LOG_WIDTH] + stride * rng.standard_normal()
    before = anchor(old[KERNEL], rng)
    after = anchor(new[KERNEL], rng) if change else before
    new[CENTRE] = old[CENTRE] + before * np.exp(old[LOG_WIDTH]) - after * np.exp(new[LOG_WIDTH])
    if not ((change or before != 0) and rng.random() < HOLD_ANCHOR_PROBABILITY):
        width = np.exp((old[LOG_WIDTH] + new[LOG_WIDTH]) / 2)
        new[CENTRE] += stride * width * rng.standard_normal()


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
def swap(
    block: tuple, size: int, at: int, removes: bool, adds: bool, column: np.ndarray, bar: float
) -> float:
    """The gain in log marginal likelihood from a new column `at`. It stays if that passes `bar`."""
    columns, covariance, mean, y, products, slopes, own = block
    for i in range(size):
        own[i] = covariance[at, i] if removes else 0.0
    variance = own[at] if removes else 1.0
    lost = mean[at] / variance if removes else 0.0
    gain, square, pull = -(lost**2 * variance + np.log(variance)) / 2, 1.0, 0.0
    slopes[:size] = 0.0
    if adds:
        for i in range(size):
            products[i] = 0.0 if i == at else dot(columns[i], column)
        shared = dot(own[:size], products[:size])
        for i in range(size):
            slopes[i] = dot(covariance[i, :size], products[:size]) - own[i] * shared / variance
        square = 1 + dot(column, column) - dot(slopes[:size], products[:size])
        pull = dot(column, y) - dot(mean[:size], products[:size]) + lost * shared
        gain += (pull**2 / square - np.log(square)) / 2
    if gain > bar:
        slopes[at] = -1.0 if adds else 0.0
        if not removes:
            covariance[at, :size], covariance[:size, at], mean[at] = 0.0, 0.0, 0.0
        for i in range(size):
            mean[i] -= own[i] * lost + slopes[i] * pull / square
            subtract(covariance[i, :size], own[i] / variance, own[:size])
            subtract(covariance[i, :size], -slopes[i] / square, slopes[:size])
        columns[at] = column
    return gain


@compiled
def pick(features: np.ndarray, kernel: int, skip: int, rng: np.random.Generator) -> tuple[int, int]:
    """One of the other features with this kernel, and their number."""
    found, count = 0, 0
    for slot in range(1, len(features)):
        if slot != skip and features[slot, KERNEL] == kernel:
            count += 1
            found = slot if count * rng.random() < 1 else found
    return found, count


@compiled
def move_edge(
    new: np.ndarray, features: np.ndarray, slot: int, spacing: float, rng: np.random.Generator
) -> float:
    edges, count = np.empty(2 * len(features)), 0
    for other in range(1, len(features)):
        centre, log_width, kernel, _ = features[other]
        if other != slot and kernel == HAAR:
            edges[count], edges[count + 1] = centre - np.exp(log_width), centre + np.exp(log_width)
            count += 2
        elif other != slot and kernel in (EXPONENTIAL, STEP):
            edges[count], count = centre, count + 1
    centre, log_width = features[slot, CENTRE], features[slot, LOG_WIDTH]
    reach = np.exp(log_width) * np.sign(rng.random() - 0.5)
    before = np.sum(np.abs(edges[:count] - centre - reach) <= spacing)
    if not before:
        return NEVER
    end = edges[int(count * rng.random())] + spacing * (2 * rng.random() - 1)
    new[CENTRE], new[LOG_WIDTH] = (centre - reach + end) / 2, np.log(abs(centre - reach - end) / 2)
    after = np.sum(np.abs(edges[:count] - end) <= spacing)
    return np.log(before / after) + log_width - new[LOG_WIDTH]


@compiled
def split_or_merge(
    first: np.ndarray, new: np.ndarray, features: np.ndarray, slot: int, rng: np.random.Generator
) -> tuple[int, float]:
    """The partner's slot, and the ratio of the proposals. `first` is what the partner becomes."""
    splits = slot == len(features)
    box, boxes = pick(features, HAAR, slot, rng)
    step, steps = pick(features, STEP, slot, rng)
    if splits and boxes:
        centre, width = features[box, CENTRE], np.exp(features[box, LOG_WIDTH])
        reach = width * np.sign(rng.random() - 0.5)
        first[CENTRE], first[KERNEL], new[CENTRE], new[KERNEL] = (
            centre - reach,
            STEP,
            centre + reach,
            STEP,
        )
        return box, np.log(4 * width * boxes / (steps + 1))
    if not splits and steps and new[KERNEL] == STEP:
        width = abs(features[step, CENTRE] - new[CENTRE]) / 2
        first[CENTRE] = (features[step, CENTRE] + new[CENTRE]) / 2
        first[LOG_WIDTH], first[KERNEL] = np.log(width), HAAR
        return step, -np.log(4 * width * (boxes + 1) / steps)
    return 0, NEVER


@compiled
def log_count_ratio(held: int, outside: int, rate: float, share: float) -> float:
    """Of a birth in a window with this share of x."""
    total = held + outside
    ways = [MOST + 1 - min(max(j, FEWEST), MOST + 1) for j in (total, total + 1)]
    if share < 1:
        ways = [MOST + 1 - FEWEST - few for few in ways]
    if not (ways[0] and ways[1]) or (share < 1 and not LEAST_HELD <= held < MOST_HELD):
        return NEVER if ways[0] and (share == 1 or held >= LEAST_HELD) else -NEVER
    return np.log(rate * share * ways[1] / ways[0] / (held + 1))


@compiled
def allowed(feature: np.ndarray, start: float, share: float, low: float) -> bool:
    centre = feature[CENTRE]
    return 0 <= centre <= 1 and (centre - start) % 1 < share and low <= feature[LOG_WIDTH] <= 0


@compiled
def make_moves(
    x: np.ndarray,
    block: tuple,
    features: np.ndarray,
    size: int,
    given: tuple,
    rng: np.random.Generator,
) -> int:
    """Row 0 of `features` stands for the intercept. Returns the new number of columns."""
    start, share, outside, rate, log_shares, scale, low = given
    columns, covariance, mean = block[:3]
    new, first, column = np.zeros(4), np.zeros(4), np.zeros(len(x))
    ratios = np.array([log_count_ratio(held, outside, rate, share) for held in range(MOST + 1)])
    for _ in range(MOVES_PER_SWEEP):
        kind, box_move = rng.random(), rng.random() < BOX_MOVE_PROBABILITY
        birth, death = kind < 0.25, 0.25 <= kind < 0.5
        if size == 1 and not birth:
            continue
        slot, partner = size if birth else 1 + int(rng.random() * (size - 1)), 0
        if birth:
            new[CENTRE], new[LOG_WIDTH] = (start + share * rng.random()) % 1, low * rng.random()
            new[KERNEL], log_ratio = np.floor(6 * rng.random()), ratios[size - 1]
        else:
            new[:], log_ratio = features[slot], -ratios[size - 2] if death else 0.0
        if box_move and (birth or death):
            first[LOG_WIDTH] = low * rng.random()
            partner, log_split = split_or_merge(first, new, features[:size], slot, rng)
            if not (partner and allowed(first, start, share, low)):
                continue
            log_ratio += log_split + np.log(-low / 6 / share) * (1 if birth else -1)
            log_ratio += log_shares[int(first[KERNEL])] - log_shares[int(features[partner, KERNEL])]
        elif not (birth or death):
            change = rng.random() < KERNEL_CHANGE_PROBABILITY
            if box_move and new[KERNEL] == HAAR and not change:
                log_ratio = move_edge(new, features[:size], slot, 1 / len(x), rng)
            else:
                perturb(new, features[slot], change, low, rng)
        if log_ratio < NEVER / 2 or not allowed(new, start, share, low):
            continue
        log_ratio += 0.0 if death else log_shares[int(new[KERNEL])]
        log_ratio -= 0.0 if birth else log_shares[int(features[slot, KERNEL])]

        bar = -rng.standard_exponential() - log_ratio
        if partner:
            saved = columns[partner].copy(), covariance[:size].copy(), mean.copy()
            fill(column, x, first)
            column *= scale
            bar -= swap(block, size, partner, True, True, column, NEVER)
        if not death:
            fill(column, x, new)
            column *= scale
        if swap(block, size + birth, slot, not birth, not death, column, bar) <= bar:
            if partner:
                columns[partner], covariance[:size], mean[:] = saved
            continue
        if partner:
            features[partner] = first
        features[slot], size = new, size + int(birth) - int(death)
        if death:
            features[slot], columns[slot], mean[slot] = features[size], columns[size], mean[size]
            covariance[slot] = covariance[size]
            covariance[:, slot] = covariance[:, size]
    return size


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
    features, intercept, residuals = np.zeros((0, 4)), 0.0, y.copy()
    room, trace = MOST + 2, np.zeros((sweeps, 2))
    within, columns = np.zeros((room, 4)), np.zeros((room, len(x)))
    covariance, (mean, products, slopes, own) = np.zeros((room, room)), np.zeros((4, room))
    for sweep in range(sweeps):
        count = len(features)
        sigma = np.sqrt(
            (sigma_scale + dot(residuals, residuals) / 2) / rng.gamma(0.01 + len(x) / 2)
        )
        sd = np.sqrt((8 + np.sum(features[:, COEFFICIENT] ** 2) / 2) / rng.gamma(2 + count / 2))
        shares = np.array([rng.gamma(1.0 + np.sum(features[:, KERNEL] == k)) for k in range(6)])
        start, share = rng.random(), 1.0
        places = (features[:, CENTRE] - start) % 1
        if count > rng.integers(FEWEST, MOST + 1):
            share = np.sort(places)[rng.integers(LEAST_HELD, MOST_HELD + 1)]
        outside, size = features[places >= share], 1 + np.sum(places < share)
        within[1:size] = features[places < share]

        target, columns[0] = (residuals + intercept) / sigma, 3 / sigma
        for slot in range(1, size):
            fill(columns[slot], x, within[slot])
            columns[slot] *= sd / sigma
            subtract(target, -within[slot, COEFFICIENT] / sd, columns[slot])
        block = columns, covariance, mean, target, products, slopes, own
        for slot in range(size):
            swap(block, slot + 1, slot, False, True, columns[slot], NEVER)
        rate, log_shares = rng.gamma(1.0 + count) / 1.1, np.log(6 * shares / shares.sum())
        given = start, share, len(outside), rate, log_shares, sd / sigma, low
        size = make_moves(x, block, within, size, given, rng)

        root = np.linalg.cholesky(covariance[:size, :size])
        drawn = mean[:size] + root @ rng.standard_normal(size)
        for slot in range(size):
            subtract(target, drawn[slot], columns[slot])
        within[:size, COEFFICIENT], intercept, residuals = sd * drawn, 3 * drawn[0], sigma * target
        features = np.concatenate((outside, within[1:size]))
        trace[sweep] = float(len(features)), sigma
    return trace
