"""All that a selection holds."""

from typing import Any, NamedTuple

import pandas as pd

from jaxbayes.io._predictors import Encoding, Name
from jaxbayes.models.selection._posterior import Posterior
from jaxbayes.models.selection._settings import Settings

FAMILY = "selection"


class Result(NamedTuple):
    """`set_aside` names the columns that no model had. `record` says how the run went."""

    encoding: Encoding
    posterior: Posterior
    settings: Settings
    y_label: str
    rows: int
    rows_dropped: int
    set_aside: list[Any]
    record: dict[str, Any]
    warnings: list[str]

    @property
    def selected(self) -> list[Name]:
        """The median probability model (Barbieri and Berger 2004), in the table's order."""
        return pd.Index(self.encoding.names)[self.posterior.inclusion >= 0.5].tolist()

    @property
    def intercept(self) -> float:
        return float(self.posterior.intercepts().mean())
