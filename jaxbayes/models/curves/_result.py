"""All that a curve fit holds."""

from typing import Any, NamedTuple

import numpy as np

from jaxbayes.models.curves._data import Scaling, Series
from jaxbayes.models.curves._posterior import Posterior
from jaxbayes.models.curves._settings import Settings

FAMILY = "curve"


class Result(NamedTuple):
    """`record` is what JSON can hold of the run. `restarts` has traces, if any were annealed."""

    series: Series
    scaling: Scaling
    posterior: Posterior
    settings: Settings
    record: dict[str, Any]
    warnings: list[str]
    restarts: dict[str, np.ndarray]
