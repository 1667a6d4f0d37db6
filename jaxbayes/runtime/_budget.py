"""How many data sets may be under way at once."""

import numpy as np

from jaxbayes.io._memory import total_memory
from jaxbayes.runtime._buckets import padded_size
from jaxbayes.runtime.placement._cluster import all_devices, gather
from jaxbayes.runtime.placement._devices import device_memory, is_cpu

# A CPU runs only as many chains at once as it has cores, so more memory would gain it nothing.
CPU_MEGABYTES = 2000
# The rest is for the results, and for the gaps that an allocator leaves.
MEMORY_SHARE = 0.7


def most_at_once(count: int, bytes_each: int, max_megabytes: int | None) -> int:
    """Of `count` data sets. Without `max_megabytes`, accelerators take what their memory holds."""
    if is_cpu(all_devices()):
        return max(int(max_megabytes or CPU_MEGABYTES) * 10**6 // bytes_each, 1)
    budget = int(max_megabytes) * 10**6 if max_megabytes else _usable_bytes()
    # This is the size of a full batch, so similar counts share a program.
    return max(min(budget // bytes_each, padded_size(count, 1)), 1)


def _usable_bytes() -> int:
    """The host's memory counts too, since the draws gather there. All processes must agree."""
    own = min(device_memory() * len(all_devices()), total_memory())
    return int(MEMORY_SHARE * min(gather(np.array(own, float))))
