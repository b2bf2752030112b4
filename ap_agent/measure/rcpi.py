"""Which scale a station's beacon reports use. Pure.

802.11 counts RCPI in half decibels from -110 dBm. Some phones, iPhones among them, put signed dBm in that
octet. Read by the standard, their -87 dBm would be -25.5.
"""

from collections.abc import Mapping

_STRONGEST_RCPI = 220
_WEAKEST_SIGNED = 156
"""-100 dBm. Any lower octet can only be RCPI."""


def corrected(heard: Mapping[str, float], is_signed: bool | None) -> dict[str, float]:
    """True signals by BSSID, from those read by the standard. One that could be either is left out."""
    signals = {}
    for bssid, dbm in heard.items():
        octet = _octet(dbm)
        if is_signed and octet >= _WEAKEST_SIGNED:
            signals[bssid] = octet - 256
        elif not is_signed and octet <= (_WEAKEST_SIGNED - 1 if is_signed is None else _STRONGEST_RCPI):
            signals[bssid] = dbm
    return signals


def reports_signed(
    heard: Mapping[str, float], own_bssid: str | None, signal_dbm: float | None
) -> bool | None:
    """None while there is no telling. `signal_dbm` is the station's at this AP.

    The two readings of an octet lie at least 36 dB apart, and a link is about as strong each way.
    """
    own = heard.get(own_bssid or "")
    if own is not None and signal_dbm is not None and _WEAKEST_SIGNED <= _octet(own) <= _STRONGEST_RCPI:
        return abs(_octet(own) - 256 - signal_dbm) < abs(own - signal_dbm)
    octets = [_octet(dbm) for dbm in (heard.values() if own is None else [own])]
    verdicts = {
        octet > _STRONGEST_RCPI for octet in octets if not _WEAKEST_SIGNED <= octet <= _STRONGEST_RCPI
    }
    return verdicts.pop() if len(verdicts) == 1 else None


def _octet(dbm: float) -> float:
    return 2 * (dbm + 110)
