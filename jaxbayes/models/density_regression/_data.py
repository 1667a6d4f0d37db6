"""Chooses units in which x and y have a spread of about 1, and lays the rows out in blocks."""

from typing import NamedTuple

import numpy as np

from jaxbayes._errors import InputError, in_brief, warn
from jaxbayes.checks._extreme_cases import stand_apart
from jaxbayes.io._cases import Cases
from jaxbayes.io._rounding import resolution
from jaxbayes.models.density_regression._collinear import separating_basis
from jaxbayes.models.density_regression._model import Prior, Rows

BLOCK_ROWS = 256
_SAMPLE_ROWS, _FARTHEST = 10_000, 1e6
# In sds. A wild y moves every row's predicted mean, while a wild x can have an expert to itself.
_WILD_X, _WILD_Y = 100, 20
_LEAST_NOISE, _ATOM_WIDTH, _ATOM_SHARE, _ATOM_ROWS = 1e-4, 0.1, 0.05, 5
_QUIETER, _TAMED_SDS = 100, 6
EXACT_FIT = "The columns fit y almost exactly, so its predicted spread means nothing."


class Scaling(NamedTuple):
    """Of each column of x, and then y. A column that was set aside has a scale of 0."""

    origins: np.ndarray
    scales: np.ndarray

    @property
    def used(self) -> np.ndarray:
        return np.flatnonzero(self.scales[:-1])

    def design(self, x: np.ndarray) -> np.ndarray:
        """With the constant column first."""
        values = (x[:, self.used] - self.origins[self.used]) / self.scales[self.used]
        return np.column_stack([np.ones(len(x)), values])

    def standard(self, y: np.ndarray) -> np.ndarray:
        return (y - self.origins[-1]) / self.scales[-1]

    def restored(self, y: np.ndarray) -> np.ndarray:
        return self.origins[-1] + self.scales[-1] * y


class Standardised(NamedTuple):
    """The table as it is fitted.

    Attributes:
        basis: Takes the scaled columns to those that are fitted. It is the identity unless some
            are nearly collinear.
        order: A shuffle of the rows.
        line, noise: The one regression through the first of them, and its residual sd.
    """

    cases: Cases
    scaling: Scaling
    basis: np.ndarray
    order: np.ndarray
    blur: np.ndarray
    line: np.ndarray
    noise: float
    prior: Prior
    warnings: list[str]

    def with_less_noise(self) -> "Standardised | None":
        """With a prior that allows quieter experts. None if float32 could not follow them."""
        noise = float(np.sqrt(100 * self.prior.rate))
        if noise < 2 * _LEAST_NOISE:
            return None
        noise = max(noise / _QUIETER, _LEAST_NOISE)
        return self._replace(prior=_prior(len(self.order), len(self.line), noise))

    def with_numbers(self, numbers: dict[str, float]) -> "Standardised":
        """With the numbers that the user has set in the prior."""
        # Quieter experts need room for slopes that are steeper against their noise.
        noise = min(self.noise, 10 * numbers.get("noise_scale", np.inf))
        return self._replace(prior=_prior(len(self.order), len(self.line), noise).fixing(**numbers))

    def rows(self, part: slice) -> Rows:
        chosen = self.order[part]
        x, y = (
            self.scaling.design(self.cases.x[chosen]) @ self.basis,
            self.scaling.standard(self.cases.y[chosen]),
        )
        # Farther out, squares of squares would leave float32.
        x, y = (np.clip(a, -_FARTHEST, _FARTHEST) for a in (x.T, y))
        return Rows(np.ones(len(y)), x, y, self.blur[chosen])

    def blocks(self, rows: int, capacity: int, dtype: np.dtype) -> Rows:
        """The first `rows`, in `capacity` blocks."""
        flat, width = (capacity, BLOCK_ROWS), len(self.line)
        shapes = flat, (capacity, width, BLOCK_ROWS), flat, flat
        blocks = Rows(*(np.zeros(shape, dtype) for shape in shapes))
        for index, first in enumerate(range(0, rows, BLOCK_ROWS)):
            found = self.rows(slice(first, min(first + BLOCK_ROWS, rows)))
            for target, values in zip(blocks, found, strict=True):
                target[index, ..., : len(found.y)] = values
        return blocks


def standardise(cases: Cases, rng: np.random.Generator) -> Standardised:
    """Also shuffles the rows, and sets the prior from one regression through them."""
    if not cases.spans.any():
        raise InputError("Every column of X is constant, so none can predict y.")
    order = rng.permutation(len(cases.y))
    sample = np.column_stack([cases.x[order[:_SAMPLE_ROWS]], cases.y[order[:_SAMPLE_ROWS]]])
    origins, scales, tamed = _location_and_scale(sample, np.append(cases.spans, np.ptp(cases.y)))
    scaling = Scaling(origins, scales)
    x, y = scaling.design(tamed[:, :-1]), scaling.standard(tamed[:, -1])
    untamed = np.clip(scaling.design(sample[:, :-1]), -_FARTHEST, _FARTHEST)
    basis = separating_basis(untamed)
    untamed, separated = untamed @ basis, np.diag(basis) != 1
    x[:, separated] = np.clip(untamed[:, separated], -_TAMED_SDS, _TAMED_SDS)
    line, noise = _one_line(x, y)
    if noise < 0.5:
        # Taming bends a steep line, so that it would hide how small the noise is.
        y = scaling.standard(sample[:, -1])
        if np.abs(untamed).max() < _FARTHEST and (steep := _one_line(untamed, y))[1] < noise:
            line, noise = steep
    blur = (_rounding(cases.y, noise * scales[-1]) / scales[-1]) ** 2 / 12
    prior = _prior(len(order), len(line), noise)
    warnings = _warn_of_wild(cases, scaling) + [EXACT_FIT] * (noise == _LEAST_NOISE)
    return Standardised(cases, scaling, basis, order, blur, line, noise, prior, warnings)


def _warn_of_wild(cases: Cases, scaling: Scaling) -> list[str]:
    """For values that stand far apart from the rest, or are too far out for float32."""
    ends = [np.append(end(cases.x, 0), end(cases.y)) for end in (np.min, np.max)]
    wild = np.append(np.full(cases.x.shape[1], _WILD_X), _WILD_Y)
    reach = np.abs(ends - scaling.origins).max(0) / wild
    names, found = [*cases.encoding.names, cases.y_label], []
    for j in np.flatnonzero((reach > scaling.scales) & (scaling.scales > 0)):
        values = cases.y if j == len(names) - 1 else cases.x[:, j]
        distances = np.abs(values - scaling.origins[j]) / scaling.scales[j]
        rows = np.flatnonzero(distances > wild[j])
        if distances.max() > _FARTHEST or stand_apart(values, rows, len(names)):
            found.append((j, distances.argmax()))
    if not found:
        return []
    return [
        f"There are values over {wild[found[-1][0]]} standard deviations from the rest in "
        f"{in_brief(names[j] for j, _ in found)}; see {cases.row_name(found[0][1])}. Correct them, "
        "or take logs."
    ]


def _prior(rows: int, width: int, noise: float) -> Prior:
    """A learned prior is never tighter than the data could be, so no column is shut out."""
    least = np.array([[1e-4 * noise**2], [1e-4]]).repeat(width, 1)
    most = np.array([[rows], [rows / 4]]).repeat(width, 1)
    least[0, 0] = most[0, 0] = 0.01 * noise**2
    most[1, 0] = 1
    return Prior(np.array(1.0), np.array(0.01 * noise**2), least, most)


def _location_and_scale(sample: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, ...]:
    """Means and sds of the columns once their outliers are pulled in, and those tamed columns."""
    lower, middle, upper = np.quantile(sample, [0.1, 0.5, 0.9], 0)
    reach = np.where(upper > lower, 2 * (upper - lower), np.inf)
    tamed = np.clip(sample, lower - reach, upper + reach)
    # First to a rough scale, since squares in extreme units leave float64.
    ranges = np.ptp(tamed, 0)
    rough = (tamed - middle) / np.where(ranges > 0, ranges, 1)
    scales = np.where(ranges > 0, ranges * rough.std(0), spans)
    return middle + ranges * rough.mean(0), np.where(spans > 0, scales, 0), tamed


def _one_line(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    """Its coefficients and its residual sd. With few rows for each column it is left flat."""
    rows, width = x.shape
    if rows < 2 * width:
        return np.zeros(width), 1.0
    gram = x.T @ x
    line = np.linalg.solve(gram + 1e-9 * np.diag(np.diag(gram) + 1), x.T @ y)
    noise = np.sqrt(((y - x @ line) ** 2).sum() / (rows - width))
    return line, float(np.clip(noise, _LEAST_NOISE, 1))


def _rounding(y: np.ndarray, noise: float) -> np.ndarray:
    """The width of the cell that each value stands for. Without one, ties collapse an expert."""
    widths = np.full(len(y), resolution(y))
    if not widths[0]:
        levels, counts = np.unique(y, return_counts=True)
        if len(atoms := levels[counts >= max(_ATOM_ROWS, _ATOM_SHARE * len(y))]):
            warn(
                f"y is exactly {levels[counts.argmax()]:g} in {counts.max()} of {len(y)} rows. A "
                "density can show that only as a narrow peak, whose height means little."
            )
            widths[np.isin(y, atoms)] = np.sqrt(12) * _ATOM_WIDTH * noise
    return widths
