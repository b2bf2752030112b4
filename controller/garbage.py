"""The one setting of Python's garbage collector."""

import gc


def collect_less_often() -> None:
    """For a whole process, at its start.

    A close makes millions of objects and next to no cycles. By default 700 new objects start a pass.
    """
    gc.set_threshold(50_000, 5, 5)
