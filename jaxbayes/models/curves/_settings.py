"""The options of a fit, and the standardised model that they ask for."""

from collections.abc import Sequence
from dataclasses import dataclass

from jaxbayes.models.curves._data import Scaling, Series
from jaxbayes.models.curves._precision import resolution_for
from jaxbayes.models.curves._prior import Prior, make_prior
from jaxbayes.models.curves.dictionary._kernels import Kernels
from jaxbayes.models.curves.dictionary._resolve import only_wavelets
from jaxbayes.runtime.checkpoint._folder import at_first

# Sweeps between draws in each round of a run whose length the user has left open.
THINNING_ROUNDS = (4, 8, 16)
# What a saved fit or a checkpoint ran with if it lacks one of these options.
IMPLIED = {"strategy": "auto", "expected_features": None}


@dataclass(frozen=True)
class Settings:
    """The options of `fit_curve`, as JSON can hold them."""

    method: str
    noise: str
    prior: str
    seed: int
    chains: int
    warmup: int
    draws: int
    thin: int | None
    temperatures: Sequence[float]
    max_features: int
    coefficient_prior: str
    start: str
    restarts: int
    combine: str
    strategy: str = "auto"
    expected_features: float | None = None

    @property
    def cauchy(self) -> bool:
        return self.coefficient_prior == "cauchy"


def follows_current_rules() -> bool:
    """False if the checkpoint is from a release without tiles or Student-t noise's extra round.

    Such a run goes on as it began.
    """
    return bool(at_first("curve_rules", 1, earlier=0))


def choose_prior(series: Series, scaling: Scaling, kernels: Kernels, settings: Settings) -> Prior:
    """A dictionary of wavelets alone has a default prior of its own."""
    name = "wavelet" if settings.prior == "default" and only_wavelets(kernels) else settings.prior
    x, y = scaling.standard_x(series.x), scaling.standard_y(series.y)
    known, resolution = series.noise_sd is not None, resolution_for(series, scaling)
    prior = make_prior(name, x, y, settings.noise, known_noise=known, resolution=resolution)
    return prior.expecting(settings.expected_features)


def starting_capacity(rows: int) -> int:
    """Generous, since idle slots are cheap beside the rows and growing means compiling again."""
    return max(128, 1 << (rows // 16).bit_length())
