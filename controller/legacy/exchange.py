"""Methods and constants that the exchange's classes and modules were released with."""

from controller.exchange.closing import Closer
from controller.exchange.rules.market.freeze import Books
from controller.exchange.rules.service.reception import Lobby, Reception
from controller.exchange.rules.zone import Zone

COLLECT_EPOCHS = 50


def books(self: Zone, now: float, looking: bool = False) -> Books:
    self.expire(now)
    return self.snapshot(now) if looking else self.end_bidding(now)


def lobby(self: Reception, now: float) -> Lobby:
    self.expire(now)
    return self.waiting(now)


def _is_in_step(self: Closer) -> bool:
    return self._term_in_step is not None


def _set_in_step(self: Closer, is_in_step: bool) -> None:
    if not is_in_step:
        self._term_in_step = None


in_step = property(_is_in_step, _set_in_step)
