"""Restarts whose objective overflows are passed over, and a fit with no other is refused."""

import numpy as np
import pytest
import workloads as w

import jaxbayes as jb
from jaxbayes.runtime import _ascents
from jaxbayes.runtime._restarts import highest

pytestmark = pytest.mark.quick
REFUSAL = "No restart reached a finite objective"


def test_the_best_restart_is_the_highest_finite_one():
    assert highest(np.array([np.nan, -3, np.inf, -2, -np.inf])) == 3
    with pytest.raises(jb.InputError, match=REFUSAL):
        highest(np.array([np.nan, -np.inf]))


def overflowed(ascent, problem, starts, **_):
    """Stands in for `run_ascents`, so that nothing compiles."""
    yield from ()
    states = _ascents.starting_states(starts)
    return states._replace(objective=np.full(len(states.objective), np.nan))


@pytest.mark.parametrize(
    ("module", "method"),
    [
        ("deconvolution.quadrature._search", "deconvolution"),
        ("deconvolution.quadrature._error_shape", "deconvolution unknown"),
        ("deconvolution.conjugate._restarts", "deconvolution collapsed"),
        ("deconvolution.collapsed._stochastic", "deconvolution stochastic"),
        ("density_regression.variational._search", "density"),
    ],
)
def test_a_fit_whose_restarts_all_overflow_is_refused(monkeypatch, module, method):
    monkeypatch.setattr(f"jaxbayes.models.{module}.run_ascents", overflowed)
    with pytest.raises(jb.InputError, match=REFUSAL):
        (w.METHODS | w.VARIANTS)[method]()
