"""A channel plan, by colouring the graph of which radios hear each other. Advice only."""

from collections.abc import Mapping
from dataclasses import dataclass

from ap_agent.protocol import Radio

HEARD_DBM = -82
"""From this signal up, an 802.11 radio defers to the other."""

# 20 MHz channels that do not overlap: on 5 GHz those without radar detection in most countries, and on
# 6 GHz the preferred scanning channels of the lower band.
_PALETTES = {
    "2.4": {channel: 2407 + 5 * channel for channel in (1, 6, 11)},
    "5": {channel: 5000 + 5 * channel for channel in (36, 40, 44, 48)},
    "6": {channel: 5950 + 5 * channel for channel in (5, 21, 37, 53, 69, 85)},
}


@dataclass(frozen=True, slots=True)
class Advice:
    ap: str
    radio: str
    band_ghz: str
    channel: int
    advised_channel: int
    overlaps: int
    """How many of the BSSes that it hears share its spectrum now."""
    overlaps_after: int


def advise_channels(radios: Mapping[tuple[str, str], Radio]) -> list[Advice]:
    """`radios` are by AP and radio name. BSSes outside the market keep their channels.

    The most crowded radios choose first, as in greedy colouring. The palette is fixed, so each takes
    the colour with the fewest clashes, and passes repeat until none can do better. A radio changes
    only for a strict gain, so the plan ends, and is never worse than the present.
    """
    ours = {radio.bssid: radio for radio in radios.values() if _band(radio.frequency_mhz)}
    frequency = {bss.bssid: bss.frequency_mhz for radio in ours.values() for bss in radio.nearby}
    frequency |= {bssid: radio.frequency_mhz for bssid, radio in ours.items()}
    graph: dict[str, set[str]] = {bssid: set() for bssid in frequency}
    for bssid, radio in ours.items():
        for bss in radio.nearby:
            if bss.signal_dbm >= HEARD_DBM and bss.bssid != bssid:
                graph[bssid].add(bss.bssid)
                graph[bss.bssid].add(bssid)

    def overlaps(bssid: str, mhz: int) -> int:
        reach = 25 if _band(mhz) == "2.4" else 20
        return sum(abs(frequency[other] - mhz) < reach for other in graph[bssid])

    before = {bssid: overlaps(bssid, frequency[bssid]) for bssid in ours}
    channel = {bssid: radio.channel for bssid, radio in ours.items()}
    order = sorted(ours, key=lambda bssid: (-len(graph[bssid]), bssid))
    changed = True
    while changed:
        changed = False
        for bssid in order:
            palette = _PALETTES[_band(frequency[bssid])]
            clashes, best = min((overlaps(bssid, mhz), number) for number, mhz in palette.items())
            if clashes < overlaps(bssid, frequency[bssid]):
                channel[bssid], frequency[bssid], changed = best, palette[best], True

    return [
        Advice(
            ap,
            name,
            _band(r.frequency_mhz),
            r.channel,
            channel[r.bssid],
            before[r.bssid],
            overlaps(r.bssid, frequency[r.bssid]),
        )
        for (ap, name), r in sorted(radios.items())
        if r.bssid in ours
    ]


def _band(mhz: int) -> str:
    return "2.4" if 2400 <= mhz < 2500 else "5" if 5150 <= mhz < 5925 else "6" if 5925 <= mhz <= 7125 else ""
