"""Saves the checkpoint when a fit ends, or is told to stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from jaxbayes.runtime.checkpoint._folder import Checkpoint

_DEFAULT_HANDLERS = {signal.SIGTERM: signal.SIG_DFL, signal.SIGINT: signal.default_int_handler}


@contextmanager
def saving_at_the_end(checkpoint: Checkpoint) -> Iterator[None]:
    """SIGTERM becomes an exception, like Ctrl-C. A handler of the user's own is left alone."""
    finishing = False

    def stop(number: int, _: object) -> None:
        repeated = checkpoint.stop is not None
        # Kept as well as raised, since Python drops an exception that falls inside a finaliser.
        checkpoint.stop = (
            KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)
        )
        if not (repeated or finishing):
            raise checkpoint.stop

    main = threading.current_thread() is threading.main_thread()
    ours = {
        n: usual for n, usual in _DEFAULT_HANDLERS.items() if main and signal.getsignal(n) == usual
    }
    try:
        for number in ours:
            signal.signal(number, stop)
        yield
    finally:
        finishing = True
        try:
            checkpoint.save()
        finally:
            for number, usual in ours.items():
                signal.signal(number, usual)
    if checkpoint.stop:
        raise checkpoint.stop
