"""Makes sure that a signal stops a fit, and that its checkpoint is saved however it ends."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from jaxbayes.runtime.placement._exit import terminated
from jaxbayes.runtime.placement._workers import while_waiting


@contextmanager
def stopping_on_signals(save: Callable[[], None] | None = None) -> Iterator[None]:
    """If there is anything to `save`, SIGTERM becomes an exception, like Ctrl-C.

    A handler of the user's own is left alone.
    """
    usual: dict[int, Any] = {signal.SIGINT: signal.default_int_handler}
    usual |= {signal.SIGTERM: signal.SIG_DFL} if save else {}
    main = threading.current_thread() is threading.main_thread()
    ours = [number for number in usual if main and signal.getsignal(number) == usual[number]]
    # Kept as well as raised, since Python drops an exception that falls inside a finaliser, and JAX
    # runs one at every garbage collection.
    asked: list[BaseException] = []
    finishing = False

    def stop(number: int, _: object) -> None:
        asked.append(KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number))
        if number == signal.SIGTERM:
            terminated.set()
        # A second signal must not cut short the save that the first has begun.
        if not (finishing or (save and len(asked) > 1)):
            raise asked[-1]

    def stop_if_asked() -> None:
        if asked:
            raise asked[-1]

    if ours:
        terminated.clear()
    try:
        for number in ours:
            signal.signal(number, stop)
        with while_waiting(stop_if_asked):
            yield
    finally:
        finishing = True
        try:
            if save:
                save()
        finally:
            for number in ours:
                signal.signal(number, usual[number])
    stop_if_asked()
