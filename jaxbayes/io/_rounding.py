"""Finds how coarsely values were recorded, since ties reward a mixture for spikes."""

import numpy as np

_MOST_LOOKED_AT = 20_000


def resolution(values: np.ndarray) -> float:
    """The typical gap between the values that many rows share, or 0 if few do.

    Heaps count too: where most answers are multiples of 5, it is 5. One heap alone, such as many
    zeros, is a feature of the data and not of their recording.
    """
    if len(values) > _MOST_LOOKED_AT:
        values = values[np.random.default_rng(0).integers(len(values), size=_MOST_LOOKED_AT // 2)]
        return _gap_between_ties(values, least=4)
    return _gap_between_ties(values, least=2)


def _gap_between_ties(values: np.ndarray, least: int) -> float:
    """A value counts as shared if at least `least` rows have it."""
    levels, counts = np.unique(values, return_counts=True)
    # Rare values between heaps are ignored, or they would hide the heaps' spacing.
    around = np.lib.stride_tricks.sliding_window_view(np.pad(counts, 10), 21)
    heaps = (counts >= least) & (counts > 4 * np.median(around, 1)) & (np.median(around, 1) > 0)
    for shared in heaps, counts >= least:
        if shared.sum() >= 3 and counts[shared].sum() > len(values) / 4:
            gaps = np.diff(levels[shared] if shared is heaps else levels)
            return float(np.median(gaps))
    return 0.0
