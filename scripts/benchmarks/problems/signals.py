"""Test signals with a known truth, and the scores of fitted curves and change points."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

_PLACES = np.array([0.1, 0.13, 0.15, 0.23, 0.25, 0.4, 0.44, 0.65, 0.76, 0.78, 0.81])


def _bumps(x: np.ndarray) -> np.ndarray:
    widths = np.array([5, 5, 6, 10, 10, 30, 10, 10, 5, 8, 5]) / 1000
    heights = [4, 5, 3, 4, 5, 4.2, 2.1, 4.3, 3.1, 5.1, 4.2]
    return (1 + np.abs(x[:, None] - _PLACES) / widths) ** -4 @ heights


def _blocks(x: np.ndarray) -> np.ndarray:
    heights = [4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2]
    return (1 + np.sign(x[:, None] - _PLACES)) / 2 @ heights


def _blip(x: np.ndarray) -> np.ndarray:
    level, peak = np.where(x < 0.8, 0.32, -0.28), np.where(x < 0.8, 0.3, 1.3)
    return level + 0.6 * x + 0.3 * np.exp(-100 * (x - peak) ** 2)


def _heavisine(x: np.ndarray) -> np.ndarray:
    signs = np.where(x[:, None] >= [0.1, 0.3, 0.5, 0.7], 1, -1)
    return 4 * np.sin(4 * np.pi * x) + signs @ [-4, -2, 4, 2]


# Bumps, Blocks and Doppler are Donoho and Johnstone's; the others are from Lee (2018), 2.5.1.
SIGNALS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "bumps": _bumps,
    "blocks": _blocks,
    "doppler": lambda x: np.sqrt(x * (1 - x)) * np.sin(2.1 * np.pi / (x + 0.05)),
    "blip": _blip,
    "multi": lambda x: np.sin(10 * x) + np.sinc(10 * x - 5) + np.sinc(50 * x - 10),
    "heavisine": _heavisine,
}


def simulate(name: str, n: int, snr: float, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x = i / n, the signal with mean 0 and sd 1, and the signal plus noise of sd 1 / snr."""
    x = np.arange(1, n + 1) / n
    truth = SIGNALS[name](x)
    truth = (truth - truth.mean()) / truth.std()
    return x, truth, truth + np.random.default_rng(seed).normal(size=n) / snr


def errors_of_best(
    smoothers: Iterable[Callable[[np.ndarray], np.ndarray]],
    series: Sequence[tuple[np.ndarray, np.ndarray]],
) -> list[float]:
    """Mean squared errors on each (truth, y) of whichever proves best on these very data."""
    errors = ([np.mean((fit(y) - truth) ** 2) for truth, y in series] for fit in smoothers)
    return min(errors, key=sum)


def f1_score(found: Iterable[int], annotations: Sequence[Iterable[int]], margin: int = 5) -> float:
    """F1 of Van den Burg and Williams (2020), in which row 0 counts as a change point.

    Precision is against all annotators' marks together, and recall is the mean over annotators.
    """
    detected = {0, *found}
    marked = [{0, *marks} for marks in annotations]

    def hits(marks: set[int]) -> int:
        unused = set(detected)
        for mark in sorted(marks):
            if close := [(abs(row - mark), row) for row in unused if abs(row - mark) <= margin]:
                unused.remove(min(close)[1])
        return len(detected) - len(unused)

    precision = hits(set().union(*marked)) / len(detected)
    recall = np.mean([hits(marks) / len(marks) for marks in marked])
    return float(2 * precision * recall / (precision + recall))
