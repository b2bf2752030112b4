"""Methods and constants that the exchange's classes and modules were released with."""

from collections.abc import Collection, Container, Mapping

from controller.auction.market import Link
from controller.exchange.closing import Closer
from controller.exchange.rules.intake.book import Offer
from controller.exchange.rules.intake.demand import Need
from controller.exchange.rules.market.freeze import Books
from controller.exchange.rules.market.links import Pair, usable_links
from controller.exchange.rules.market.signals import gather_signals
from controller.exchange.rules.service.reception import Lobby, Reception
from controller.exchange.rules.zone import Zone

COLLECT_EPOCHS = 50


LinksByAp = dict[str, list[Link]]


def merge_links(
    offers: Mapping[str, Offer],
    sellers: Collection[str],
    needs: Mapping[str, Need],
    blocked: Collection[Pair],
    now: float,
    stuck: Container[str] = (),
) -> LinksByAp:
    """The links of each seller that has any, as `usable_links` finds them."""
    merged: LinksByAp = {}
    for link in usable_links(gather_signals(offers, needs, now), offers, set(sellers), (), blocked, stuck):
        merged.setdefault(link.ap, []).append(link)
    return merged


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
