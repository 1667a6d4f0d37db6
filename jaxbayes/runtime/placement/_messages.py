"""Passes bytes among processes through their hosts, so that GPUs need no link to each other."""

import itertools

import jax
import numpy as np

from jaxbayes._compat import key_value_store, process_allgather
from jaxbayes.runtime.placement._devices import is_cpu

# Another process may be at work for any length of time. JAX's heartbeats notice one that has died.
_WAIT_MILLISECONDS = 365 * 24 * 3600 * 1000

_rounds = itertools.count()


def exchange(message: bytes) -> list[bytes]:
    """Every process's message, in order. All must call it, with messages of one length.

    JAX's own gather runs on the devices. That is best for CPUs, but on GPUs it needs NCCL.
    """
    if jax.process_count() == 1:
        return [message]
    if is_cpu(jax.devices()) or (store := key_value_store()) is None:
        return [row.tobytes() for row in process_allgather(np.frombuffer(message, np.uint8))]
    turn, own = next(_rounds), jax.process_index()
    store.key_value_set_bytes(_key(turn, own), message)
    messages = [
        message
        if p == own
        else store.blocking_key_value_get_bytes(_key(turn, p), _WAIT_MILLISECONDS)
        for p in range(jax.process_count())
    ]
    # All have written this round, so all have read the one before.
    if turn:
        store.key_value_delete(_key(turn - 1, own))
    return messages


def _key(turn: int, process: int) -> str:
    return f"jaxbayes/{turn}/{process}"
