"""Simulated regressions whose true columns are known."""

import numpy as np

# (columns, correlation) of the four settings of the SVI-S paper, all with 50 rows.
SETTINGS = [(100, 0.3), (100, 0.6), (200, 0.3), (200, 0.6)]


def simulate(
    columns: int, correlation: float, seed: int, rows: int = 50, true: int = 10, noise: float = 1.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Equicorrelated X, y, and coefficients of which `true` are uniform on [1, 10] in size."""
    rng = np.random.default_rng(seed)
    shared = np.sqrt(correlation) * rng.normal(size=(rows, 1))
    x = shared + np.sqrt(1 - correlation) * rng.normal(size=(rows, columns))
    coefficients = np.zeros(columns)
    sizes = rng.uniform(1, 10, true) * rng.choice([-1, 1], true)
    coefficients[rng.choice(columns, true, replace=False)] = sizes
    return x, x @ coefficients + noise * rng.normal(size=rows), coefficients
