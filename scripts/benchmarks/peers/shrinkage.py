"""Wavelet shrinkage on a regular grid, as the peer of the wavelet fit."""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import pywt

WAVELETS = ("db1", "sym4", "sym8")
COARSEST = 8


def _universal(detail: np.ndarray, sigma: float, n: int) -> np.ndarray:
    """Hard thresholding of Donoho and Johnstone (1994)."""
    return np.where(np.abs(detail) > sigma * np.sqrt(2 * np.log(n)), detail, 0)


def _bayes_shrink(detail: np.ndarray, sigma: float, n: int) -> np.ndarray:
    """Soft thresholding of Chang, Yu and Vetterli (2000), with a threshold for each level."""
    threshold = sigma**2 / np.sqrt(max(np.mean(detail**2) - sigma**2, 1e-30))
    return np.sign(detail) * np.maximum(np.abs(detail) - threshold, 0)


def _spike_and_slab(detail: np.ndarray, sigma: float, n: int) -> np.ndarray:
    """The posterior mean under a mixture fitted to each level by EM (Clyde and George 2000)."""
    squares, share, slab = (detail / sigma) ** 2, 0.1, 10.0
    for _ in range(30):
        log_odds = np.log(share / (1 - share) / np.sqrt(slab)) + squares * (1 - 1 / slab) / 2
        included = 1 / (1 + np.exp(-log_odds))
        share = np.clip(included.mean(), 1e-4, 1 - 1e-4)
        slab = max(included @ squares / included.sum(), 1.0)
    return included * (1 - 1 / slab) * detail


Rule = Callable[[np.ndarray, float, int], np.ndarray]
RULES: dict[str, Rule] = {
    "universal": _universal,
    "BayesShrink": _bayes_shrink,
    "spike and slab": _spike_and_slab,
}


def noise_sd(y: np.ndarray) -> float:
    """From the median size of the finest details."""
    return float(np.median(np.abs(pywt.dwt(y, "sym8", "periodization")[1])) / 0.6745)


def shrink(y: np.ndarray, wavelet: str, rule: Rule, shifts: int = 1) -> np.ndarray:
    """The mean over circular shifts. More than one is cycle spinning."""
    sigma, fits = noise_sd(y), []
    for shift in range(shifts):
        smooth, details = np.roll(y, shift), []
        while len(smooth) > COARSEST:
            smooth, detail = pywt.dwt(smooth, wavelet, "periodization")
            details.append(rule(detail, sigma, len(y)))
        fit = pywt.waverec([smooth, *details[::-1]], wavelet, "periodization")
        fits.append(np.roll(fit, -shift))
    return np.mean(fits, 0)


def shrinkers(shifts: int) -> list[Callable[[np.ndarray], np.ndarray]]:
    pairs = product(WAVELETS, RULES.values())
    return [partial(shrink, wavelet=wavelet, rule=rule, shifts=shifts) for wavelet, rule in pairs]
