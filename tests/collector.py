"""A sampler that compiles at once, for tests of the runner."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from helpers import run_chains

from jaxbayes.infer import Padded
from jaxbayes.runtime._jobs import Chains
from jaxbayes.runtime._sampler import Sampler


class Counts(NamedTuple):
    steps: int
    overflows: int


@dataclass(frozen=True)
class Collector(Sampler):
    """Adds a random number to a padded set at each step."""

    name = "collector"

    def step(self, scale, key, state):
        full = state.count == state.capacity
        state = state.put(state.count, scale * jax.random.uniform(key))
        return state._replace(count=state.count + ~full), Counts(jnp.array(1), full.astype(int))

    def observe(self, scale, state):
        return state

    def overflowed(self, totals):
        return totals.overflows > 0


def start(capacity, seed=0):
    return Chains([Padded(np.zeros(capacity, np.float32), np.int32(0))] * 3, seed)


def collect(chains, **options):
    return run_chains(Collector(), 2.0, chains, **options)
