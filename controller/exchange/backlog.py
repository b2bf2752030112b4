"""APs' messages that wait, unparsed, while an epoch closes.

None of them can change that epoch, and in a city the first acknowledgements would otherwise hold up the
last directives.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

MAX_BYTES = 32 * 1024 * 1024
_BETWEEN_YIELDS = 50


class Backlog:
    def __init__(self) -> None:
        self._waiting: deque[Callable[[], None]] = deque()
        self._bytes = 0
        self._holding = False

    def submit(self, handle: Callable[[], None], size: int) -> None:
        if (self._holding or self._waiting) and self._bytes + size <= MAX_BYTES:
            self._waiting.append(handle)
            self._bytes += size
        else:
            handle()

    @contextmanager
    def held(self, longest_seconds: float) -> Iterator[None]:
        self._holding = True
        timer = asyncio.get_running_loop().call_later(longest_seconds, self._release)
        try:
            yield
        finally:
            timer.cancel()
            self._release()

    def _release(self) -> None:
        self._holding = False
        asyncio.get_running_loop().call_soon(self._work_off)

    def _work_off(self) -> None:
        if self._holding:
            return
        if not self._waiting:
            self._bytes = 0
            return
        # Scheduled first, so that a handler which raises strands nothing.
        asyncio.get_running_loop().call_soon(self._work_off)
        for _ in range(min(len(self._waiting), _BETWEEN_YIELDS)):
            self._waiting.popleft()()
