"""Time of a default curve fit, after compilation, as one signal is sampled more densely."""

import numpy as np
from benchmarks.curves.accuracy import quiet_fit
from benchmarks.problems.signals import simulate
from benchmarks.timing import peak_gigabytes, timed

if __name__ == "__main__":
    for points in 128, 1280, 12_800, 128_000:
        x, truth, y = simulate("blip", points, snr=5, seed=0)
        quiet_fit(x, y, warmup=4, draws=8, thin=1)
        fit, seconds = timed(quiet_fit, x, y)
        print(
            f"{points} points: {seconds:.1f} s,",
            f"{fit.summary()['sampler']['sweeps']} sweeps,",
            f"R-hat {fit.diagnostics()['r_hat'].max():.2f},",
            f"error {np.mean((fit.predict(x) - truth) ** 2):.5f}, peak {peak_gigabytes():.2f} GB",
        )
