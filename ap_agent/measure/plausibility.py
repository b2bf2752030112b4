"""Which of a driver's claims about a station to believe. Each must fit the others, or it is passed over."""

from ap_agent.measure.iw import StationStats
from ap_agent.measure.rates import Phy, goodput_mbps
from ap_agent.protocol import RateStep, rate_at

_BEST_OVER_PHONE = 2.3
"""Four streams with a short guard interval, over the two with a long one that the steps assume."""
_MARGIN_DB = 20
"""By which a good receiver and a louder AP may beat the steps."""
_BASIC_MBPS, _FAINT_DBM = 6, -80
_SLACK = 0.8
"""For the error in the goodput model, and for uploads, which may run at another rate."""
_MOST_US_PER_BYTE = 16
"""Twice what the slowest rate takes, for headers and retries."""


def credible_rate_mbps(
    stats: StationStats, has_learnt: bool, carried_mbps: float, steps: tuple[RateStep, ...]
) -> float | None:
    """Goodput by rate control if that `has_learnt`, or else by signal, and never less than was carried."""
    most_mbps = _BEST_OVER_PHONE * rate_at(steps, 0)
    if carried_mbps > most_mbps:  # The counter leapt.
        carried_mbps = 0.0
    if stats.signal_dbm is not None:
        most_mbps = _BEST_OVER_PHONE * rate_at(steps, stats.signal_dbm + _MARGIN_DB)
    claims = [mbps for mbps in _claims(stats) if _SLACK * carried_mbps <= mbps <= most_mbps]
    if has_learnt and claims:
        # Some drivers give the PHY rate as the expected throughput, so that counts only if it is the lower.
        return round(max(min(claims), carried_mbps), 1)
    if stats.signal_dbm is None:
        return None
    if by_signal := rate_at(steps, stats.signal_dbm):
        return round(max(by_signal, carried_mbps), 1)
    return None if has_learnt or carried_mbps >= 1 else 0.0  # Traffic belies a signal too faint for any.


def credible_airtime_us(before: StationStats, after: StationStats) -> int:
    """The air that a station used, or none if its bytes cannot account for so much."""
    used_us = after.airtime_us - before.airtime_us
    return used_us if 0 < used_us <= (after.total_bytes - before.total_bytes) * _MOST_US_PER_BYTE else 0


def _claims(stats: StationStats) -> list[float]:
    claims = [stats.expected_mbps] if stats.expected_mbps else []
    if stats.tx_mbps:
        # A driver whose firmware picks the rate may show that of its management frames for ever.
        is_basic = stats.tx_phy is Phy.LEGACY and stats.tx_mbps <= _BASIC_MBPS
        if not is_basic or (stats.signal_dbm is not None and stats.signal_dbm < _FAINT_DBM):
            claims.append(goodput_mbps(stats.tx_mbps, stats.tx_phy))
    return claims
