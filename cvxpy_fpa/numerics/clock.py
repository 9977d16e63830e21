"""The time limit of one call, and its signs of life."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class OutOfTime(Exception):
    """The time limit has passed."""


class Clock:
    """The time since the call began, and its limit.

    Attributes
    ----------
    listener : callable or None
        Hears of every `report`, with the name of the work and the time so far.
    """

    def __init__(self, limit: float | None = None) -> None:
        self.started = time.perf_counter()
        self.limit = float("inf") if limit is None else limit
        self.grace = 0.0
        self.listener: Callable[[str, float], None] | None = None

    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    def remaining(self) -> float:
        return self.limit + self.grace - self.elapsed()

    def report(self, work: str) -> None:
        """Tell the listener of one more turn of a loop. ``work`` names the turns, in the plural."""
        if self.listener is not None:
            self.listener(work, self.elapsed())

    def check(self, work: str = "") -> None:
        """Report, and raise `OutOfTime` past the limit."""
        self.report(work)
        if self.remaining() < 0:
            raise OutOfTime


_WATCHED: ContextVar[Clock | None] = ContextVar("watched", default=None)


@contextmanager
def watching(clock: Clock | None) -> Iterator[None]:
    """Make `checkpoint` check this clock, in this thread, until the block ends."""
    token = _WATCHED.set(clock)
    try:
        yield
    finally:
        _WATCHED.reset(token)


def checkpoint() -> None:
    """Raise `OutOfTime` if a watched clock has run out. Call it only where work can resume."""
    clock = _WATCHED.get()
    if clock is not None:
        clock.check("pieces of the model")
