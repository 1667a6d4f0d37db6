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
from jaxbayes.runtime.placement._slices import step_count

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

    Nothing here depends on timing, so every process of a cluster takes the same turns.
    """
    unfinished: dict[int, _Started] = {}

    def begin(number: int, plan: Plan[T]) -> _Started:
        context = copy_context()
        context.run(_NUMBER.set, number)
        return unfinished.setdefault(number, _Started(number, plan, context))

    schedule = _take_turns if is_cpu(all_devices()) else _in_waves
    try:
        for number, result in schedule(itertools.starmap(begin, plans), most):
            del unfinished[number]
            yield number, result
    finally:
        # A traceback keeps them alive, and their chunks would go on running.
        for each in unfinished.values():
            each.context.run(each.plan.close)


def _take_turns(plans: Iterator[_Started], most: int) -> Iterator[tuple[int, Any]]:
    """For CPUs: many narrow groups, each of which is one batch for the devices."""
    width = min(len(all_devices()), most)
    count = min(most // width, 2 * process_group().cores)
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
            chunks += asked
            if len(members) == width:
                break
        if members:
            groups.append((members, start(chunks)))


def _in_waves(plans: Iterator[_Started], most: int) -> Iterator[tuple[int, Any]]:
    """For accelerators: one wide batch, since a second would double the launches.

    A batch lasts as long as its longest chunk. So no plan joins a wave that has begun, and those
    with far longer chunks wait for the others to catch up.
    """
    processes, _, cores = process_group()
    asking: list[tuple[_Started, list[Chunk]]] = []

    def resume(each: _Started, answer: Any) -> Iterator[tuple[int, Any]]:
        try:
            asked = each.context.run(each.plan.send, answer)
        except StopIteration as end:
            yield each.number, end.value
        else:
            asking.append((each, [c._replace(full_batch=most * len(asked)) for c in asked]))

    def has_room(begun: bool) -> bool:
        if asking and never_on_accelerator(asking[-1][1][0]):
            # More plans than keep the host's cores busy would only take its memory.
            return len(asking) < min(most, 2 * processes * cores)
        return not begun and len(asking) < most

    while True:
        begun = bool(asking)
        while has_room(begun) and (joining := next(plans, None)):
            yield from resume(joining, None)
        if not asking:
            return
        due = _due([asked[0] for _, asked in asking])
        going = list(itertools.compress(asking, due))
        asking[:] = itertools.compress(asking, [not each for each in due])
        outputs = iter(start([chunk for _, asked in going for chunk in asked])())
        for each, asked in going:
            yield from resume(each, list(itertools.islice(outputs, len(asked))))


def _due(chunks: list[Chunk]) -> list[bool]:
    """Whether each is at most twice as long as the shortest, or has no need to wait."""
    lengths = [0 if never_on_accelerator(chunk) else step_count(chunk.steps) for chunk in chunks]
    shortest = min(filter(None, lengths), default=0)
    return [length <= 2 * shortest for length in lengths]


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
