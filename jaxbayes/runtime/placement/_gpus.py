"""The GPUs that a process can see, and its share of their memory, before JAX has started."""

import os
import shutil
import subprocess
from collections.abc import Mapping
from itertools import takewhile

# Where several are set, each chooses among the GPUs that the next leaves visible.
_VISIBLE = "CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES"
_FRACTIONS = "XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"
_PREALLOCATED = 0.75


def visible_gpus(environment: Mapping[str, str]) -> int:
    """How many JAX will find. It numbers them from 0, whatever the variables call them."""
    for name in _VISIBLE:
        if name in environment:
            entries = map(str.strip, environment[name].split(","))
            # The driver stops at the first entry that names no GPU, such as -1 or NoDevFiles.
            return len(list(takewhile(lambda e: e.isdigit() or e[:4] in ("GPU-", "MIG-"), entries)))
    return listed_gpus() or 0


def listed_gpus() -> int | None:
    """How many NVIDIA's driver lists, or None if `nvidia-smi` is not installed."""
    if not (program := shutil.which("nvidia-smi")):
        return None
    try:
        listing = subprocess.run([program, "-L"], capture_output=True, text=True, timeout=30)
    except (OSError, subprocess.TimeoutExpired):
        return 0
    return sum(line.startswith("GPU ") for line in listing.stdout.splitlines())


def share_memory(processes: int) -> None:
    """Divide what JAX preallocates among the processes on one GPU, unless the user has chosen."""
    if processes > 1 and not any(os.environ.get(name) for name in _FRACTIONS):
        os.environ[_FRACTIONS[0]] = f"{_PREALLOCATED / processes:.4g}"
