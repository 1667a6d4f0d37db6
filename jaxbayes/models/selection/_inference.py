"""The methods of selection, and the result that is made of what one of them gives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxbayes.io._cases import Cases
from jaxbayes.models.selection._checks import check_model
from jaxbayes.models.selection._data import Standardised
from jaxbayes.models.selection._exact import enumerate_models
from jaxbayes.models.selection._model import Design
from jaxbayes.models.selection._posterior import restore_units
from jaxbayes.models.selection._result import Result
from jaxbayes.models.selection._settings import Inferred, Settings
from jaxbayes.models.selection.collapsed._run import sample
from jaxbayes.models.selection.svi._run import optimise
from jaxbayes.runtime._plans import Plan


class Method(NamedTuple):
    """`idle` are the options that it has no use for."""

    fit: Callable[[Design, Settings, bool | None], Plan[Inferred]]
    idle: list[str]


METHODS = {
    "collapsed": Method(sample, []),
    "svi-smc": Method(optimise, ["max_variables"]),
    "svi-gibbs": Method(optimise, ["max_variables"]),
    "mean-field": Method(optimise, ["chains", "particles", "max_variables"]),
    "mcmc": Method(sample, []),
    "exact": Method(enumerate_models, ["chains", "particles", "sweeps"]),
}


def result_of(
    inferred: Inferred, table: Cases, data: Standardised, settings: Settings, warnings: list[str]
) -> Result:
    """In the user's units, with the model checked. `warnings` are those about the table."""
    encoding, rows = table.encoding, len(table.y)
    posterior = restore_units(inferred, data, rows, settings.seed)
    unused = np.delete(np.array(encoding.names, object), np.r_[data.candidates, data.forced])
    return Result(
        encoding=encoding,
        posterior=posterior,
        settings=settings,
        y_label=table.y_label,
        rows=rows,
        rows_dropped=table.rows_dropped,
        set_aside=[*encoding.labels, *unused],
        record=inferred.record,
        warnings=[*warnings, *check_model(table, posterior), *inferred.warnings],
    )
