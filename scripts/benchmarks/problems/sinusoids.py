"""An unknown number of sinusoids in white noise: the data, and the model in NumPyro."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxbayes as jb

ROWS, LOUD = 2048, 10
# The third and fourth are one and a half Fourier bins apart.
FREQUENCIES = np.array(
    [0.0312, 0.0777, 0.1203, 0.1203 + 1.5 / ROWS, 0.1871, 0.2345, 0.2902, 0.3456, 0.4011, 0.4567]
)
AMPLITUDES = np.array([3, 0.5, 2, 1, 0.3, 1.5, 0.4, 0.8, 2.5, 0.35])


def simulate(loudness: float = 1, seed: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Times centred on 0, and the sources, scaled by `loudness`, in noise of sd 1."""
    rng = np.random.default_rng(seed)
    t = np.arange(ROWS) - (ROWS - 1) / 2
    phases = rng.uniform(0, 2 * np.pi, len(FREQUENCIES))
    waves = np.cos(2 * np.pi * FREQUENCIES * t[:, None] + phases)
    return t, (loudness * AMPLITUDES * waves).sum(1) + rng.normal(size=ROWS)


def model(t: jax.Array, y: jax.Array | None = None, loudness: float = 1) -> None:
    with jb.features("source", count=dist.Poisson(5.0), capacity=20) as active:
        f = numpyro.sample("f", dist.Uniform(0, 0.5))
        amp = numpyro.sample("amp", dist.LogUniform(0.1, 5.0 * loudness))
        phase = numpyro.sample("phase", dist.Uniform(0, 2 * jnp.pi))
    signal = jb.total(active, amp * jnp.cos(2 * jnp.pi * f * t[:, None] + phase))
    numpyro.sample("y", dist.Normal(signal, 1.0), obs=y)
