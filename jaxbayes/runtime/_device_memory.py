"""Refuses work that cannot fit in a device's own memory, before it starts."""

from jaxbayes._errors import InputError
from jaxbayes.io._memory import GPU_ADVICE
from jaxbayes.runtime._forks import check_not_forked
from jaxbayes.runtime.placement._devices import device_memory


def check_device_memory(least_bytes: float, what: str, cure: str) -> None:
    """`least_bytes` are what one device must hold at once: its data, and one chain or restart.

    Draws and the user's tables lie on the host, and are for `check_memory`.
    """
    check_not_forked()
    if least_bytes > (total := device_memory()):
        raise InputError(
            f"{what} needs at least {least_bytes / 1e9:,.1f} GB on one device, and this one has "
            f"{total / 1e9:,.1f}. {cure} Or set JAX_PLATFORMS=cpu. {GPU_ADVICE}"
        )
