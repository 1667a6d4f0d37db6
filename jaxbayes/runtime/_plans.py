"""Takes turns among plans, so that the devices compute while the host decides what is next."""

import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextvars import Context, ContextVar, copy_context
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

from jaxbayes.runtime._advance import Output
from jaxbayes.runtime.placement._chunks import Chunk, Pending
from jaxbayes.runtime.placement._cluster import all_devices, process_group
from jaxbayes.runtime.placement._devices import is_cpu
from jaxbayes.runtime.placement._layout import never_on_accelerator, start

T = TypeVar("T")
P = ParamSpec("P")
# It yields chunks, is sent their outputs, and at last returns its result. Only the chain loop
# yields for itself. Every other plan reaches that by `yield from`.
Plan = Generator[list[Chunk], list[Output], T]

_NUMBER: ContextVar[int] = ContextVar("plan")


class _Started(NamedTuple):
    """A plan under way, with the context in which `plan_number` is its own."""

    number: int
    plan: Plan[Any]
    context: Context


def run_plan(plan: Plan[T]) -> T:
    """The result of one plan, such as the fit of one data set."""
    ((_, result),) = run_plans([(0, plan)], 1)
    return result


def run_plans(plans: Iterable[tuple[int, Plan[T]]], most: int) -> Iterator[tuple[int, T]]:
    """The results of numbered plans as they finish, with at most `most` under way at once.

    They go in groups, each of which is one batch for the devices. Nothing here depends on timing,
    so every process of a cluster takes the same turns.
    """
    unfinished: dict[int, _Started] = {}

    def begin(number: int, plan: Plan[T]) -> _Started:
        context = copy_context()
        context.run(_NUMBER.set, number)
        return unfinished.setdefault(number, _Started(number, plan, context))

    try:
        for number, result in _take_turns(itertools.starmap(begin, plans), most):
            del unfinished[number]
            yield number, result
    finally:
        # A traceback keeps them alive, and their chunks would go on running.
        for each in unfinished.values():
            each.context.run(each.plan.close)


def _take_turns(plans: Iterator[_Started], most: int) -> Iterator[tuple[int, Any]]:
    count, width = _groups(most)
    host_width = 2 * process_group().processes * process_group().cores
    waiting: Iterator[Any] = ((each, None) for each in plans)
    # Each member of a group is listed with the number of chunks that it waits for.
    groups: deque[tuple[list[tuple[_Started, int]], Pending]] = deque([([], list)] * count)
    while groups:
        members, wait = groups.popleft()
        outputs = iter(wait())
        answered: list[Any] = [(each, list(itertools.islice(outputs, n))) for each, n in members]
        members, chunks = [], list[Chunk]()
        for each, answer in itertools.chain(answered, waiting):
            try:
                asked = each.context.run(each.plan.send, answer)
            except StopIteration as end:
                yield each.number, end.value
                continue
            members.append((each, len(asked)))
            chunks += [chunk._replace(full_batch=width * len(asked)) for chunk in asked]
            # More plans than keep the host's cores busy would only take its memory.
            ample = len(members) >= max(len(answered), host_width)
            if len(members) == width or (ample and never_on_accelerator(asked[0])):
                break
        if members:
            groups.append((members, start(chunks)))


def plan_number() -> int:
    """Of the plan that is running. It tells the data sets in a checkpoint apart."""
    return _NUMBER.get()


def on_host(function: Callable[P, T]) -> Callable[P, Plan[T]]:
    """Make a plan of a method that needs no device."""

    @wraps(function)
    def plan(*args: P.args, **kwargs: P.kwargs) -> Plan[T]:
        yield from ()
        return function(*args, **kwargs)

    return plan


def _groups(most: int) -> tuple[int, int]:
    """Their number and width: many narrow ones on a CPU, and one on an accelerator.

    A second there would keep the device busy while the host works, but double the launches.
    """
    devices = all_devices()
    if not is_cpu(devices):
        return 1, most
    width = min(len(devices), most)
    return min(most // width, 2 * process_group().cores), width
