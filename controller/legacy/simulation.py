"""The simulator's settings, under their released names."""

from controller.simulation.trial import FLAT_SETTINGS

_market = dict(FLAT_SETTINGS["market"])
_market["settle_seconds"] = _market.pop("keep_still_seconds")
RECOMMENDED = FLAT_SETTINGS | {"market": _market}
