"""Keeps Python's garbage collector out of work that makes millions of objects and no cycles."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """At a million links, its fruitless passes take seconds. Reference counts still free memory."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()


def collect_in_proportion() -> None:
    """From now on, collect only once the heap has grown by a quarter. By default 700 objects are enough."""

    def adjust(phase: str, _: object) -> None:
        if phase == "stop":
            gc.set_threshold(sys.getallocatedblocks() // 4)

    gc.freeze()
    gc.callbacks.append(adjust)
