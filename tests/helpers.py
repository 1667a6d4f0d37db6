import logging
from contextlib import contextmanager

import jax
import numpy as np

BRIEF = {"warmup": 200, "draws": 100, "thin": 1, "chains": 2}


def z_score(values, expected, batches=20):
    """How many standard errors, by batch means, a (chain, draw) trace is from its expectation."""
    means = np.asarray(values, float).reshape(len(values) * batches, -1).mean(1)
    return (means.mean() - expected) / (means.std(ddof=1) / np.sqrt(len(means)) + 1e-12)


@contextmanager
def compilations():
    """The list of what JAX compiles inside the block."""
    seen = []
    handler = logging.Handler()
    handler.emit = lambda r: r.getMessage().startswith("Compiling") and seen.append(r.getMessage())
    logging.getLogger("jax").addHandler(handler)
    try:
        with jax.log_compiles():
            yield seen
    finally:
        logging.getLogger("jax").removeHandler(handler)
