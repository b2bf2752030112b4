"""A phone that gets no help. docs/simulation.md says where each figure here comes from."""

import math
import random
from collections.abc import Callable
from functools import partial

from ap_agent.interfaces import Farewell
from ap_agent.protocol import Sighting
from controller.moved import forward
from controller.simulation.devices import Phone, Router
from controller.simulation.scheduler import Scheduler

# Assumed.
SHARE_WITH_80211K, SHARE_OF_REQUESTS_IGNORED = 0.7, 0.1
SHARE_WITH_MBO = 0.8
"""Of those with 802.11v."""
SCAN_SECONDS, ASSOCIATION_SECONDS, ADDRESS_SECONDS = (1.0, 3.0), (0.2, 1.2), (0.5, 1.5)
SECONDS_BETWEEN_SCANS = (20, 20, 20, 60)
"""The last one repeats."""
SIGNAL_NOISE_DB = 3.0
NO_INTERNET_AFTER_SECONDS = 3.0
REPORT_TAKES_SECONDS, REPORT_EVERY_SECONDS = 1.0, 30.0

# Android's.
BSSID_BLOCK_SECONDS, BSSID_BLOCK_DOUBLINGS = 300, 7
REFUSALS_TO_DISABLE, DHCP_FAILURES_TO_DISABLE = 3, 2
DISABLE_SECONDS, DISABLES_BEFORE_DOUBLING, LONGEST_DISABLE_SECONDS = 300, 5, 18 * 3600
NO_INTERNET_DISABLE_SECONDS = 600


class RealPhone(Phone):
    """It scans under random addresses, so no AP can name it until it has joined one of its own choice."""

    def __init__(
        self, customer: str, mac: str, demand_mbps: float, has_80211v: bool, scheduler: Scheduler, seed: int
    ) -> None:
        super().__init__(customer, mac, demand_mbps, has_80211v)
        self._scheduler = scheduler
        self._rng = rng = random.Random(seed)
        self.has_80211k = rng.random() < SHARE_WITH_80211K
        self.has_mbo = has_80211v and rng.random() < SHARE_WITH_MBO
        self._plans = self._empty_scans = self._refused = self._dhcp_failures = self._disables = 0
        self._has_address = self._has_had_internet = False
        self._unserved_since = math.inf
        self._blocked_until: dict[Router, float] = {}
        self._blocks: dict[Router, int] = {}
        self._just_left: set[Router] = set()
        self._report: tuple[Sighting, ...] = ()
        self._report_due = math.inf
        self._plan(rng.uniform(0, SECONDS_BETWEEN_SCANS[0]), self._scan)

    @property
    def is_online(self) -> bool:
        return self._has_address and super().is_online

    def is_named_by(self, router: Router) -> bool:
        return self.router is router

    def beacon_report(self) -> tuple[Sighting, ...]:
        if self._scheduler.now >= self._report_due:
            self._report_due = self._scheduler.now + REPORT_EVERY_SECONDS
            if not self._ignores():
                self._report = tuple(Sighting(r.bssid, dbm) for r, dbm in self.hears.items() if r.shows_ssid)
        return self._report

    def roam(self) -> None:
        """It clings to its AP for as long as it hears it."""
        if self.router and self.router not in self.hears:
            self._leave(0)

    def dropped(self, farewell: Farewell | None) -> None:
        if router := self.router:
            by_mbo = self.has_mbo and router.has_mbo
            if farewell and (by_mbo or (self.identity and farewell.to_cellular)):
                self._blocked_until[router] = self._scheduler.now + farewell.seconds
            self._just_left = {router}
            self._dhcp_failures += not self._has_address
            self._leave(self._disable() if self._dhcp_failures >= DHCP_FAILURES_TO_DISABLE else 0)

    def asked_to_move(self, target: Router | None) -> bool | None:
        if self._ignores():
            return None
        if target is None or not self._would_try(target):
            return False
        self._plan(self._rng.uniform(*ASSOCIATION_SECONDS), partial(self._knock, target))
        return True

    def service_changed(self) -> None:
        if not self.is_stranded:
            self._unserved_since = math.inf
        elif self._unserved_since == math.inf:
            self._unserved_since = self._scheduler.now
            self._scheduler.after(
                NO_INTERNET_AFTER_SECONDS, partial(self._check_internet, self._scheduler.now)
            )
        self._has_had_internet |= self.is_online
        super().service_changed()

    def _plan(self, seconds: float, action: Callable[[], None]) -> None:
        """It has one plan at a time, so this cancels the last."""
        self._plans = plan = self._plans + 1
        self._scheduler.after(seconds, lambda: action() if plan == self._plans else None)

    def _ignores(self) -> bool:
        return self._rng.random() < SHARE_OF_REQUESTS_IGNORED

    def _would_try(self, router: Router) -> bool:
        is_warned_off = self.has_mbo and router.disallows_association
        return (
            router.shows_ssid
            and not is_warned_off
            and self._blocked_until.get(router, 0) <= self._scheduler.now
        )

    def _scan(self) -> None:
        noisy = {r: dbm + self._rng.gauss(0, SIGNAL_NOISE_DB) for r, dbm in self.hears.items()}
        choices = [router for router in noisy if self._would_try(router)]
        if choices:
            best = max(choices, key=lambda router: (router not in self._just_left, noisy[router]))
            seconds = self._rng.uniform(*SCAN_SECONDS) + self._rng.uniform(*ASSOCIATION_SECONDS)
            self._plan(seconds, partial(self._knock, best))
        else:
            self._plan(
                SECONDS_BETWEEN_SCANS[min(self._empty_scans, len(SECONDS_BETWEEN_SCANS) - 1)], self._scan
            )
            self._empty_scans += 1

    def _knock(self, router: Router) -> None:
        if router in self.hears and router.access.allows(self.mac) and not router.disallows_association:
            self._empty_scans = self._refused = self._disables = 0
            self._has_address, self._just_left, self._report = False, set(), ()
            self._report_due = self._scheduler.now + REPORT_TAKES_SECONDS if self.has_80211k else math.inf
            self._blocks.pop(router, None)
            self._plan(self._rng.uniform(*ADDRESS_SECONDS), self._got_address)
            self.join(router)
            return
        self.refusals += router in self.hears
        self._refused += 1
        self._just_left.add(router)
        if router.disallows_association:  # hostapd answers with status 17.
            blocks = self._blocks[router] = self._blocks.get(router, -1) + 1
            seconds = BSSID_BLOCK_SECONDS * 2 ** min(blocks, BSSID_BLOCK_DOUBLINGS)
            self._blocked_until[router] = self._scheduler.now + seconds
        self._leave(self._disable() if self._refused >= REFUSALS_TO_DISABLE else 0)

    def _got_address(self) -> None:
        self._has_address, self._dhcp_failures = True, 0
        self.service_changed()

    def _check_internet(self, unserved_since: float) -> None:
        if unserved_since == self._unserved_since:
            self.has_given_up = not self._has_had_internet
            self._leave(math.inf if self.has_given_up else NO_INTERNET_DISABLE_SECONDS)

    def _disable(self) -> float:
        self._refused = self._dhcp_failures = 0
        self._disables += 1
        doublings = max(0, self._disables - DISABLES_BEFORE_DOUBLING)
        seconds: float = min(DISABLE_SECONDS * 2**doublings, LONGEST_DISABLE_SECONDS)
        self.longest_backoff_seconds = max(self.longest_backoff_seconds, seconds)
        return seconds

    def _leave(self, for_seconds: float) -> None:
        self._plan(for_seconds, self._scan)
        if self.router:
            self.join(None)


forward(__name__)
