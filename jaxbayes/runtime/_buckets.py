"""Sizes to pad to, so that data of similar size share compiled code."""


def padded_size(size: int, least_step: int = 64) -> int:
    """Four sizes to each doubling."""
    step = max(least_step, 1 << max(size.bit_length() - 3, 0))
    return -(-size // step) * step
