"""Byte counters, which wrap, reset and vanish."""

_WRAP = 2**32


def increase(before: int | None, after: int | None, most: float) -> int | None:
    """How far a counter rose, or None if there is no telling. It cannot have risen by more than `most`.

    Some drivers keep 32 bits. A fall is a wrap if the counter could have got round in the time, and
    otherwise a reset, across which the count is lost.
    """
    if before is None or after is None:
        return None
    if after < before and before >= _WRAP:
        return None
    rise = after - before if after >= before else after + _WRAP - before
    return rise if rise <= most else None
