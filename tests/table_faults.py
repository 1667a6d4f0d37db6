"""Regressions with one fault each, and sound ones, on which the two families' checks are tried."""

import re
import warnings

import numpy as np

import jaxbayes as jb

ROWS, COLUMNS = 200, 8
ROW = np.arange(ROWS)
# For the rates in the manual. The checks were written on other seeds.
SEEDS = range(1000, 1020)


def draw(name, seed):
    """X and y. The mean is 2 x0 - x1 and the noise's sd is 1, unless the name says otherwise."""
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=(ROWS, COLUMNS)), rng.normal(size=ROWS)
    mean = 2 * x[:, 0] - x[:, 1]
    y = mean + noise
    match name:
        case "normal":
            pass
        case "positive and rounded":
            y = np.round(100 + 5 * y)
        case "heavy-tailed and sparse columns":
            x[:, 2:4], x[:, 4:6] = rng.standard_cauchy((ROWS, 2)), np.exp(2 * x[:, 4:6])
            x[:, 6:] = np.exp(x[:, 6:]) * (rng.permutation(ROW) < 6)[:, None]
        case "trend in time":
            x[:, 5] = 1990 + ROW / 12
            y += ROW / 50
        case "fill code in y":
            y[17] = FILL_CODES[seed % 4]
        case "fill code in x":
            x[17, 0] = FILL_CODES[seed % 4]
        case "fill code in most rows":
            x[rng.permutation(ROW) < 0.6 * ROWS, 0] = FILL_CODES[seed % 4]
        case "outlier in y":
            y = 50_000 + 5000 * y
            y[17] = 1e6
        case "outlier in x":
            x[:, 0] = 50_000 + 10_000 * x[:, 0]
            x[17, 0] = 1e6
        case "binary":
            y = 1.0 * (y > 0)
        case "counts":
            y = rng.poisson(np.exp(1 + mean / 4))
        case "season":
            y += 1.5 * np.sin(2 * np.pi * ROW / 12)
        case "season along a column":
            x[:, 5] = rng.permutation(ROW)
            y += 1.5 * np.sin(2 * np.pi * x[:, 5] / 7)
        case "slow season":
            y += 2 * np.sin(2 * np.pi * ROW / 70)
        case "bend":
            y += 2 * x[:, 0] ** 2
        case "spread along a column":
            y = mean + noise * np.where(x[:, 5] > 0, 3, 1)
        case "spread along the rows":
            y = mean + noise * np.where(ROW < ROWS / 2, 1, 3)
        case "error grows with the level":
            y = np.exp(3 + mean / 5) * (1 + 0.2 * noise)
        case "below zero":
            y = np.exp(noise)
        case _:
            raise KeyError(name)
    return x, y


FILL_CODES = 1e6, 1e12, 9.97e36, -9999
SOUND = "normal", "positive and rounded", "heavy-tailed and sparse columns", "trend in time"
MESSAGES = {
    "fill code in y": r"y is .* at row 17 ",
    "fill code in x": r"Column 'x0' is .* at row 17 ",
    "fill code in most rows": r"Column 'x0' is .* 120 of 200 rows, too many to leave out",
    "outlier in y": r"(y is 1e\+06 at|from the rest in 'y'; see) row 17 ",
    "outlier in x": r"Column 'x0' is 1e\+06 at row 17 ",
    "binary": "y is binary",
    "counts": "y looks like counts",
    "season": r"season, with a period of (12|11\.9\d*|12\.\d*) rows",
    "season along a column": r"season, with a period of (7|6\.9\d*|7\.0\d*) in 'x5'",
    "slow season": "follow a curve along the row number.* slow season",
    "bend": "follow a curve along 'x0'.* powers of 'x0'",
    "spread along a column": "The spread of y .* where 'x5' is from",
    "spread along the rows": "The spread of y .* from row ",
    "error grows with the level": "grows with its level.*(Fit the|Raise `experts`)",
    "below zero": "y is never negative.*Fit the log of y",
}


def warnings_of(function, x, y, **options):
    """Those of the fit, each of which must have been emitted too."""
    with warnings.catch_warnings(record=True, action="always", category=jb.FitWarning) as caught:
        fit = function(x, y, **options)
    found = fit.summary()["warnings"]
    assert set(found) <= {str(each.message) for each in caught}
    assert fit.converged == (not found)
    return found


def times_warned(function, name, seeds, pattern=None, **options):
    """On how many seeds some warning matches. By default, that of the fault, or else any."""
    pattern = MESSAGES.get(name, "") if pattern is None else pattern
    each = (warnings_of(function, *draw(name, seed), **options) for seed in seeds)
    times = sum(any(re.search(pattern, warning) for warning in found) for found in each)
    print(f"{function.__name__}, {name}: {times} of {len(seeds)}")
    return times
