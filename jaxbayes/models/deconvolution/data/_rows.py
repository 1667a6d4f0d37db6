"""Subjects as padded device arrays, for the methods that keep a true value for each."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbayes.models.deconvolution.data._segments import repeat_by_owner, segment_totals
from jaxbayes.models.deconvolution.data._subjects import Subjects
from jaxbayes.runtime._buckets import padded_size


class Rows(NamedTuple):
    """A row is held as its deviation from its subject's mean, which float32 keeps for outliers too.

    True values are likewise held as shifts from those means. The masks are 1 or 0.
    """

    means: Float[Any, " subjects"]
    real_subjects: Float[Any, " subjects"]
    deviations: Float[Any, " rows"]
    sds: Float[Any, " rows"]
    owners: Int[Any, " rows"]
    real: Float[Any, " rows"]

    def total(self, terms: Float[Array, "rows ..."]) -> Float[Array, "subjects ..."]:
        terms = jnp.where(self.real.reshape(-1, *[1] * (terms.ndim - 1)) > 0, terms, 0)
        if len(self.real) == len(self.means):
            return terms
        return segment_totals(terms, self.owners, len(self.means))

    def each(self, values: Float[Array, " subjects"]) -> Float[Array, " rows"]:
        if len(self.real) == len(self.means):
            return values
        return repeat_by_owner(values, self.owners, len(self.means))


def as_rows(subjects: Subjects) -> Rows:
    """There are as many rows as subjects only if there are no replicates."""
    size = padded_size(len(subjects))
    rows = max(padded_size(len(subjects.y)), size + 64 * subjects.replicated)
    spare, idle = (0, rows - len(subjects.y)), (0, size - len(subjects))
    return Rows(
        means=np.pad(subjects.means, idle),
        real_subjects=np.pad(np.ones(len(subjects)), idle),
        deviations=np.pad(subjects.deviations, spare),
        sds=np.pad(subjects.row_sds, spare, constant_values=1),
        owners=np.pad(subjects.owners, spare, "edge"),
        real=np.pad(np.ones(len(subjects.y)), spare),
    )
