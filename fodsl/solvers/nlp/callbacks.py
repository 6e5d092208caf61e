"""Python that native code calls. An exception there would be printed and lost, so one is kept until that returns."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


class Callbacks:
    failure: BaseException | None = None

    @contextmanager
    def deferring_failures(self) -> Iterator[None]:
        """Ctrl-C may come at any line, so it is kept in the same way."""
        is_main = threading.current_thread() is threading.main_thread()
        before = signal.getsignal(signal.SIGINT) if is_main else None

        def defer(number: int, frame: FrameType | None) -> None:
            try:
                before(number, frame)  # type: ignore[misc, operator]
            except BaseException as failure:
                self.failure = failure

        if callable(before):
            signal.signal(signal.SIGINT, defer)
        try:
            yield
        finally:
            if callable(before):
                signal.signal(signal.SIGINT, before)
        if self.failure:
            raise self.failure
