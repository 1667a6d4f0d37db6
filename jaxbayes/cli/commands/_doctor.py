"""`jaxbayes doctor`: what is installed, and whether each device gives right answers."""

import platform
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import jaxbayes
from jaxbayes.io._threads import usable_cores
from jaxbayes.runtime.placement._gpus import listed_gpus

_PACKAGES = "jax", "jaxlib", "numpyro", "optax", "numpy", "scipy", "pandas", "arviz"
# In mean absolute log density: the CPU's fit from the truth, and a device's fit from the CPU's.
_FROM_TRUTH, _FROM_CPU = 0.15, 0.01


def run() -> int:
    """Print the report. The exit status is 1 if anything is wrong."""
    plugins = sorted(
        {d.name for d in metadata.distributions() if str(d.name).startswith("jax-cuda")}
    )
    print(
        f"jaxbayes {jaxbayes.__version__}, Python {platform.python_version()}, {platform.system()}"
    )
    print(", ".join(f"{name} {metadata.version(name)}" for name in (*_PACKAGES, *plugins)))
    print(f"Precision: {jax.dtypes.canonicalize_dtype(float)}. CPU cores: {usable_cores()}.")
    problems = list(_problems())
    print("\n".join(f"Problem: {problem}" for problem in problems) or "No problem was found.")
    return int(bool(problems))


def _problems() -> Iterator[str]:
    """A sentence on each fault. It prints each device's result as it goes."""
    try:
        devices, cpu = jax.local_devices(), jax.local_devices(backend="cpu")[0]
    except (RuntimeError, AssertionError) as error:
        yield f"JAX cannot start its devices and the CPU beside them. Check JAX_PLATFORMS. {error}"
        return
    if _has_nvidia_gpu() and devices[0].platform != "gpu":
        yield (
            "An NVIDIA GPU is present, but JAX cannot use it. Install jaxbayes with the extra "
            "cuda12 or cuda13, whichever suits the driver, and check that neither JAX_PLATFORMS "
            "nor CUDA_VISIBLE_DEVICES hides the GPU."
        )
    x, y, reference = _example()
    against, limit = "the truth", _FROM_TRUTH
    for device in dict.fromkeys([cpu, *devices]):
        name = f"{device.platform}:{device.id} ({device.device_kind})"
        try:
            with jax.default_device(device):
                found = jaxbayes.fit_density_regression(x, y, 2, progress=False).log_prob(x, y)
        except (RuntimeError, ValueError) as error:
            yield f"A small fit failed on {name}: {error}"
            continue
        gap = np.abs(found - reference).mean()
        print(f"{name}: a small fit is {gap:.2g} from {against} in log density.", flush=True)
        if not gap <= limit:
            yield f"The fit on {name} should be within {limit} of {against}."
        if device == cpu:
            reference, against, limit = found, "the CPU's", _FROM_CPU


def _example() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Two lines with a gap between them, and each row's true log density."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0.5, 2, 1000) * rng.choice([-1, 1], 1000)
    truth = stats.norm(np.where(x < 0, x, 3 - x), np.where(x < 0, 0.2, 0.5))
    y = truth.rvs(random_state=rng)
    return x, y, truth.logpdf(y)


def _has_nvidia_gpu() -> bool:
    """By the driver's account, whatever JAX can see."""
    count = listed_gpus()
    return any(Path("/dev").glob("nvidia[0-9]*")) if count is None else count > 0
