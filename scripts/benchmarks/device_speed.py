"""Times each family on JAX's default devices beside the CPU, and prints a Markdown table."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from benchmarks.problems import regressions, signals
from benchmarks.problems.conditionals import three_experts
from benchmarks.problems.densities import BIMODAL, single, squared_error
from benchmarks.timing import seconds

import jaxbayes as jb

# A fit to time, and the error of its result.
Job = tuple[Callable[[], Any], Callable[[Any], float]]


def curves(count: int, **options: Any) -> Job:
    xs, truths, ys = zip(
        *(signals.simulate("blocks", 128, 5, i) for i in range(count)), strict=True
    )
    return (
        partial(jb.fit_curves, xs, ys, **options),
        lambda fits: np.mean([(fit.predict(xs[0]) - truths[0]) ** 2 for fit in fits]),
    )


def selection() -> Job:
    x, y, coefficients = regressions.simulate(1000, 0.3, 0, rows=500)
    return (
        partial(jb.select_variables, x, y),
        lambda fit: np.sum((fit.inclusion_probabilities > 0.5) != (coefficients != 0)),
    )


def deconvolution() -> Job:
    case = single(BIMODAL, 10**6, 0.5)(np.random.default_rng(0))
    return (
        partial(jb.deconvolve, **case.arguments),
        lambda fit: squared_error(BIMODAL, fit.pdf(BIMODAL.grid)),
    )


def density() -> Job:
    rng = np.random.default_rng(0)
    x, y, truth = three_experts(rng, 10**5, 10)
    return (
        partial(jb.fit_density_regression, *three_experts(rng, 10**6, 10)[:2]),
        lambda fit: np.mean(truth - fit.log_prob(x, y)),
    )


JOBS: dict[str, Callable[[], Job]] = {
    "One curve": partial(curves, 1),
    "64 curves, short chains": partial(curves, 64, warmup=400, draws=100, thin=4),
    "64 variational curves": partial(curves, 64, method="variational"),
    "Selection, 500 x 1,000": selection,
    "Deconvolution, a million rows": deconvolution,
    "Density regression, a million x 10": density,
}


def measure(job: Job) -> tuple[float, float, float]:
    """Seconds for the first call and for the second, and the error."""
    (fit, error), results = job, []
    return seconds(lambda: results.append(fit())), seconds(fit), error(results[0])


def main() -> None:
    warnings.simplefilter("ignore", jb.FitWarning)
    devices = f"{jax.local_device_count()} x {jax.local_devices()[0].device_kind}"
    print(f"JAX {jax.__version__}. Each pair is the CPU's figure, then that of {devices}.\n")
    print("| Job | First call, s | Second call, s | Error | Gain |\n" + "| --- " * 5 + "|")
    for name, make in JOBS.items():
        job = make()
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            cpu = measure(job)
        device = measure(job)
        pairs = " | ".join(f"{a:.3g}, {b:.3g}" for a, b in zip(cpu, device, strict=True))
        print(f"| {name} | {pairs} | {cpu[1] / device[1]:.2f} |", flush=True)


if __name__ == "__main__":
    main()
