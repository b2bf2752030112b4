"""Reading a zone's sectors and loads from the ledger, and little more than what has changed."""

from controller.cells.register import CellRegister
from controller.exchange.rules.intake.sectors import CellNews
from controller.ledger.storage import loads, sectors
from controller.ledger.storage.database import Ledger
from controller.settings.model import CellSettings


class CellReader:
    def __init__(self, ledger: Ledger, zone: str, rules: CellSettings) -> None:
        self._ledger, self._zone, self._rules = ledger, zone, rules
        self._register: CellRegister | None = None
        self._usual: tuple[object, dict[str, tuple[float, float]]] = (None, {})

    def read(self) -> CellNews:
        zone, rules = self._zone, self._rules
        with self._ledger.reading() as db:
            now, latest = self._ledger.now(db), loads.read_latest(db, zone)
            self._register = register = sectors.read_register(db, zone, self._register)
            late = {sector for sector, reading in latest.items() if now - reading.ended_at > rules.late}
            asked, usual = self._usual
            if asked != (question := (now // 3600, register.revision, late)):
                usual = loads.read_usual(db, zone, late, now, rules.load_seconds)
                self._usual = question, usual
        return CellNews(now, register, latest, usual)
