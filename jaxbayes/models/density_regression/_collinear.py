"""Fits nearly collinear columns in a basis that keeps them apart, and brings the result back.

What tells such columns apart is lost in float32, and its coefficient is beyond the prior's reach.
"""

import numpy as np

from jaxbayes.models.density_regression._predictive import Experts

# The variance that a standardised column has left, given those before it. Less is just rounding.
_EXACT, _NEAR = 1e-13, 1e-3


def separating_basis(x: np.ndarray) -> np.ndarray:
    """A matrix for which `x @ matrix` has no near dependence. Other columns stay as they are.

    A column that nearly follows from those before it becomes its standardised residual on them.
    """
    rows, width = x.shape
    basis = np.eye(width)
    if rows < 2 * width:
        return basis
    triangle = np.linalg.qr(x, "r") / np.sqrt(rows)
    left = np.diag(triangle) ** 2
    for j in np.flatnonzero((left > _EXACT) & (left < _NEAR)):
        earlier = basis[:, np.flatnonzero(left[:j] > _EXACT)]
        basis[:, j] -= earlier @ np.linalg.lstsq(triangle @ earlier, triangle[:, j])[0]
        basis[:, j] /= np.linalg.norm(triangle @ basis[:, j])
    return basis


def in_own_columns(fit: Experts, basis: np.ndarray) -> Experts:
    """A fit to `x @ basis`, as one to x."""
    return fit._replace(
        gates=fit.gates @ basis.T,
        means=fit.means @ basis.T,
        covariances=basis @ fit.covariances @ basis.T,
    )


def own_ridges(ridges: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The prior precision of each coefficient of x by itself, given those of `x @ basis`."""
    return 1 / ((1 / ridges) @ (basis**2).T)
