"""The one setting of Python's garbage collector."""

import gc


def collect_less_often() -> None:
    """For a whole process, at its start.

    A close makes millions of objects and next to no cycles. By default 700 new objects start a pass.
    A full pass walks every AP's bid, which in a city takes half a second, so those are rarer still.
    """
    gc.set_threshold(50_000, 5, 100)
