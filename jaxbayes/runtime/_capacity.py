"""The one way to grow arrays of fixed size: try again with more slots until there are enough."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from jaxbayes.runtime._plans import Plan

T = TypeVar("T")


def grow_until_enough(
    capacities: Iterable[int],
    attempt: Callable[[int, T | None], Plan[T]],
    needs_more: Callable[[T], bool],
) -> Plan[T]:
    """The result of the first attempt that needs no more room, or else that of the last.

    Args:
        capacities: To try in turn. Each new one compiles a program, so they should be few.
        attempt: `(capacity, result of the attempt before, or None) -> ` a plan.
    """
    result = None
    for capacity in capacities:
        result = yield from attempt(capacity, result)
        if not needs_more(result):
            break
    assert result is not None
    return result


def doubling(first: int, most: float = float("inf")) -> Iterator[int]:
    """Capacities from `first`, each twice the one before, that end on `most`."""
    capacity = first
    yield capacity
    while 0 < capacity < most:
        capacity = int(min(2 * capacity, most))
        yield capacity
