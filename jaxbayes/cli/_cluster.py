"""A command as one process of several. Nothing here imports JAX until a cluster is asked for."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jaxbayes
from jaxbayes._errors import FitWarning, InputError


def join_if_asked(given: dict[str, Any]) -> None:
    """Under --cluster, connect to the other processes. Only the first shows warnings."""
    if "cluster" not in given:
        if given.keys() & {"processes", "process"}:
            raise InputError("--processes and --process need --cluster HOST:PORT.")
        return
    if str(given["file"]) == "-":
        raise InputError("Every process of a cluster reads the table, so it must be a file.")
    with _output_to_standard_error():
        number = jaxbayes.join_cluster(
            given["cluster"], given.get("processes"), given.get("process")
        )
    if number:
        warnings.simplefilter("ignore", FitWarning)


def has_peers() -> bool:
    """Whether this is one process of several. It does not import JAX to find out."""
    cluster = sys.modules.get("jaxbayes.runtime.placement._cluster")
    return bool(cluster and cluster.process_group().processes > 1)


def is_writer() -> bool:
    """Only the first process of a cluster writes and prints."""
    from jaxbayes.runtime.placement._cluster import process_group

    return process_group().process == 0


def wait_for_peers() -> None:
    """JAX gives the others only five minutes to finish once one process has."""
    from jaxbayes.runtime.placement._cluster import all_agree

    all_agree(None)


def leave_at_once(status: int) -> None:
    """An ordinary exit would wait for the other processes, which are waiting for this one.

    The streams must have been flushed.
    """
    os._exit(status)


@contextmanager
def _output_to_standard_error() -> Iterator[None]:
    """The library that connects CPUs greets on standard output, which `--json` must have alone."""
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(original, 1)
        os.close(original)
