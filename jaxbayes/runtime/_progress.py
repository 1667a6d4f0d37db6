"""Progress bars."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

from jaxbayes.runtime.placement._cluster import process_group
from jaxbayes.runtime.placement._workers import while_waiting

_FORMAT = "{l_bar}{bar}| {n:.0f}/{total_fmt} [{elapsed}<{remaining}, {rate_fmt}]"


class Progress:
    """How much of some work is done, and the bar that shows it with the time that remains.

    Attributes:
        done: The units that are finished.
        under_way: Gives the units that are got through of the work that is not yet finished, or
            None while its program compiles.
        parts: Of work that is one unit of this, such as one series among many.
    """

    def __init__(self, bar: tqdm, total: int) -> None:
        self._bar, self._total = bar, total
        self.done = 0
        self.under_way: Callable[[], float | None] | None = None
        self.parts: set[Progress] = set()

    def update(self, units: int = 1) -> None:
        """These are finished, and nothing is under way."""
        self.done, self.under_way = self.done + units, None
        self._advance(self.done)

    def skip(self, units: int, under_way: float = 0.0) -> None:
        """These were read from a checkpoint, and so say nothing of the speed."""
        self.done += units
        if not self._bar.disable:
            self._bar.n = self._bar.last_print_n = max(self._bar.n, self.done + under_way)

    def show(self) -> None:
        """The clock goes on even if nothing else has."""
        if self._bar.disable:
            return
        if self._compiling():
            # tqdm times its next steps from this, and compiling says nothing of their speed.
            self._bar.last_print_t = self._bar._time()
        if not self._advance(self._reached()):
            self._bar.refresh()

    def _compiling(self) -> bool:
        if self.parts:
            return all(part._compiling() for part in self.parts)
        return self.under_way is not None and self.under_way() is None

    def _reached(self) -> float:
        shares = sum(part._reached() / max(part._total, 1) for part in self.parts)
        own = self.under_way() if self.under_way else None
        return min(self.done + (own or 0) + shares, self._total)

    def _advance(self, reached: float) -> bool:
        """Whether the bar was drawn. It never goes back, though work may be done again."""
        return reached > self._bar.n and bool(self._bar.update(reached - self._bar.n))


_WHOLE: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextmanager
def progress_bar(progress: bool | None, label: str, unit: str, total: int) -> Iterator[Progress]:
    """On standard error, from the first process alone. None shows it only on a terminal.

    One that is opened inside another counts towards one unit of that.
    """
    hidden = None if progress is None else not progress
    bar = tqdm(
        total=total,
        desc=label,
        unit=unit,
        disable=process_group().process > 0 or hidden,
        leave=False,
        miniters=0,
        smoothing=0.2,
        bar_format=_FORMAT,
    )
    shown, whole = Progress(bar, total), _WHOLE.get()
    siblings = whole.parts if whole else set()
    siblings.add(shown)
    _WHOLE.set(shown)
    try:
        with bar, while_waiting(shown.show):
            yield shown
    finally:
        _WHOLE.set(whole)
        siblings.discard(shown)
