"""What the operator has said of a zone's sectors, of where its APs are, and of owners' households."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from controller.cells.coverage import Position, sectors_at
from controller.cells.value import Cell
from controller.files.sectors import SectorFacts
from controller.settings.model import CellSettings


@dataclass(frozen=True, slots=True)
class ApSite:
    """With no sector, the position decides."""

    sector: str | None = None
    position: Position | None = None


@dataclass(frozen=True, slots=True)
class CellRegister:
    revision: str = ""
    """It changes with anything here, and when old loads are added."""
    sectors: Mapping[str, SectorFacts] = field(default_factory=dict)
    sites: Mapping[str, ApSite] = field(default_factory=dict)
    households: Mapping[str, str] = field(default_factory=dict)
    """The owner, by a customer's id or identity."""

    def cell(self, sector: str, rules: CellSettings) -> Cell:
        """A sector need not be imported: naming it is enough."""
        return Cell(self.sectors.get(sector) or SectorFacts(sector), rules)

    def sectors_of_aps(self, reported: Mapping[str, Position], range_metres: float) -> dict[str, str]:
        """A `reported` position counts only for an AP that the operator has not placed."""
        places = {**reported, **{ap: site.position for ap, site in self.sites.items() if site.position}}
        given = {ap: site.sector for ap, site in self.sites.items() if site.sector}
        open_places = {ap: place for ap, place in places.items() if ap not in given}
        return sectors_at(open_places, self.sectors.values(), range_metres) | given
