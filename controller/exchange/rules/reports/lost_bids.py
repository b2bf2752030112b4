"""Each AP's latest bids that won nothing. The ledger has them only inside whole markets."""

from collections.abc import Mapping
from dataclasses import dataclass

HISTORY_EPOCHS = 120
MOST_RUNS = 20
"""For one AP."""


@dataclass(slots=True)
class LostBids:
    """In a row, at one price and for one reason."""

    first_epoch: int
    at: float
    """Unix time of the first."""
    reason: str
    price_micros_per_hour: int
    epochs: int = 1


class LostBidLog:
    def __init__(self) -> None:
        self._runs: dict[str, list[LostBids]] = {}

    def note(self, epoch: int, at: float, losers: Mapping[str, tuple[str, int]]) -> None:
        """Each with its reason and its price."""
        for ap, (reason, price) in losers.items():
            runs = self._runs.setdefault(ap, [])
            last = runs[-1] if runs else None
            if last and (last.first_epoch + last.epochs, last.reason, last.price_micros_per_hour) == (
                epoch,
                reason,
                price,
            ):
                last.epochs += 1
            else:
                runs[:] = [*runs[1 - MOST_RUNS :], LostBids(epoch, at, reason, price)]
        self._runs = {ap: runs for ap, runs in self._runs.items() if _is_recent(runs[-1], epoch)}

    def of(self, ap: str, epoch: int) -> list[LostBids]:
        return [run for run in self._runs.get(ap, ()) if _is_recent(run, epoch)]


def _is_recent(run: LostBids, epoch: int) -> bool:
    return run.first_epoch + run.epochs > epoch - HISTORY_EPOCHS + 1
