"""The whole market on one machine: the broker and the fleet each in a process, and the controller here."""

import asyncio
import multiprocessing
import socket
import tempfile
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from multiprocessing.connection import Connection
from pathlib import Path

from controller.cells.register import CellRegister
from controller.cells.returns import Returns, total
from controller.daemon.controller import Controller, sole_ledger
from controller.daemon.logs import configure_logs
from controller.exchange.rules.award.relief import CellPlan
from controller.exchange.worker import become_child
from controller.files import InputError
from controller.files.loads import LOAD_BATCH, Load, LoadBatch
from controller.files.sites import Site
from controller.ledger.billing.statements import Line, statement
from controller.ledger.records.epochs import EpochSummary
from controller.ledger.storage.offload import read_returns
from controller.messaging.messages import zone_topic
from controller.settings import Settings, parse_settings
from controller.settings.model import CellSettings
from controller.simulation.broker import run_broker
from controller.simulation.cells import LoadCurve, LoadMeter, Measured
from controller.simulation.city import STEP_SECONDS, City, PhoneKind
from controller.simulation.fleet import Fleet
from controller.simulation.planner import WITH_CELLS, place_homes
from controller.simulation.trial import FLAT_SETTINGS, FOR_EVER_HOURS, new_ledger_url
from controller.simulation.usage import use_in_bursts

ZONE = "demo"
EPOCHS_PER_LOAD = 2


@dataclass(frozen=True, slots=True)
class Demo:
    sites: Sequence[Site]
    customers: int
    epochs: int
    epoch_seconds: float
    mechanism: str
    seed: int
    http_port: int | None
    phones: PhoneKind = "real"
    loads: Sequence[Load] = ()
    """Of one sector over the whole town, each played for `load_seconds`. With none, every hour is bought."""
    ledger_file: Path | None = None
    """A new file in which to keep the ledger."""

    @property
    def load_seconds(self) -> int:
        return max(1, round(EPOCHS_PER_LOAD * self.epoch_seconds))


def run_demo(
    demo: Demo,
    on_start: Callable[[str], None],
    on_epoch: Callable[[EpochSummary], None],
    on_cells: Callable[[CellPlan], None] = lambda _: None,
    on_returns: Callable[[Returns], None] = lambda _: None,
) -> list[Line]:
    """`on_start` gets the operations page's address. Returns the ledger's statement, by AP.

    With loads, `on_cells` comes before each `on_epoch`, and `on_returns` at the end.
    """
    with tempfile.TemporaryDirectory(prefix="airlease-demo-") as folder:
        pace, wanted = demo.epoch_seconds / STEP_SECONDS, WITH_CELLS if demo.loads else FLAT_SETTINGS
        http_port = demo.http_port or free_port()
        document: dict[str, object] = {
            "zones": [ZONE],
            "broker": {"port": free_port(besides=[http_port])},
            "http": {"port": http_port},
            "market": dict(wanted["market"])
            | {"epoch_seconds": demo.epoch_seconds, "mechanism": demo.mechanism}
            | {"keep_still_seconds": FLAT_SETTINGS["market"]["keep_still_seconds"] * pace},
            "welcome": FLAT_SETTINGS["welcome"] | {"rest_seconds": 60 * pace},
            "ledger": {"url": new_ledger_url(demo.ledger_file, folder), "keep_markets_hours": FOR_EVER_HOURS},
            "enrolment": {"required": False},
            "log": {"level": "error", "format": "console"},
        }
        if demo.loads:
            timing = {"hold_seconds": 2 * demo.load_seconds, "heartbeat_seconds": min(180 * pace, 1800)}
            document["cells"] = WITH_CELLS["cells"] | timing | {"load_seconds": min(demo.load_seconds, 3600)}
        settings = parse_settings(document, Path(folder))
        configure_logs(settings.log)
        with (
            _child(_broker_process, settings) as broker,
            _child(_fleet_process, settings, demo) as fleet,
            sole_ledger(settings) as ledger,
        ):
            controller = Controller(settings, ledger)
            if demo.loads:
                town = City(demo.sites, 0, demo.seed, sector=demo.loads[0].sector)
                place_homes(town, CellRegister(), ledger, ZONE)

            def count(summary: EpochSummary) -> None:
                if plan := controller.exchange.loops[ZONE].cell_plan:
                    on_cells(plan)
                on_epoch(summary)
                if summary.epoch >= demo.epochs:
                    controller.stop.set()

            controller.exchange.loops[ZONE].on_epoch = count
            try:
                broker.recv(), fleet.recv()
            except EOFError:
                raise InputError("the demo's broker or fleet failed to start") from None
            on_start(settings.http.url)
            asyncio.run(_run_controller(controller, fleet, broker))
            if settings.cells:
                on_returns(total(read_returns(ledger, ZONE, settings.cells)))
            return list(statement(ledger, "ap", None, None))


def free_port(besides: Container[int] = ()) -> int:
    """The kernel may draw a port again until its server starts, so name those already chosen."""
    while True:
        with socket.create_server(("127.0.0.1", 0)) as listener:
            if (port := int(listener.getsockname()[1])) not in besides:
                return port


async def _run_controller(controller: Controller, fleet: Connection, broker: Connection) -> None:
    for pipe in (fleet, broker):  # Neither says any more, so a readable pipe means that it has died.
        asyncio.get_running_loop().add_reader(pipe, controller.stop.set)
    running = asyncio.create_task(controller.run())
    while not (controller.exchange.broker.connected or running.done()):
        await asyncio.wait([running], timeout=0.01)
    fleet.send("go")
    await running
    if fleet.poll() or broker.poll():
        raise InputError("the demo's broker or fleet died")


@contextmanager
def _child(target: Callable[..., None], *arguments: object) -> Iterator[Connection]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=target, args=(theirs, *arguments), daemon=True)
    process.start()
    theirs.close()
    try:
        yield ours
    finally:
        process.kill()
        process.join()


def _broker_process(parent: Connection, settings: Settings) -> None:
    become_child()
    asyncio.run(run_broker(settings.broker.port, lambda: parent.send("ready")))


def _fleet_process(parent: Connection, settings: Settings, demo: Demo) -> None:
    become_child()
    configure_logs(settings.log)
    city = City(
        demo.sites,
        demo.customers,
        demo.seed,
        phones=demo.phones,
        sector=demo.loads[0].sector if demo.loads else None,
    )
    fleet = Fleet(city, ZONE, demo.epoch_seconds, settings.broker)
    if settings.cells:
        _add_a_cell(fleet, demo, settings.cells)
    parent.send("ready")
    parent.recv()
    asyncio.run(fleet.run())


def _add_a_cell(fleet: Fleet, demo: Demo, rules: CellSettings) -> None:
    """It reports its load over MQTT after each period, lowered by what the APs really carried."""
    city, sector, curve = fleet.city, demo.loads[0].sector, LoadCurve(demo.loads)
    period_seconds = demo.load_seconds * STEP_SECONDS / demo.epoch_seconds

    def time_now() -> float:
        return curve.start + city.scheduler.now / period_seconds * curve.step_seconds

    def report(measured: list[Measured]) -> None:
        batch = LoadBatch(tuple(Load(sector, round(period.load_left, 4)) for period in measured))
        fleet.send("", zone_topic(ZONE, "loads"), LOAD_BATCH.dump_json(batch, exclude_defaults=True))

    zone = demo.loads[0].time.tzinfo if demo.loads[0].time else None
    use_in_bursts(city, demo.seed, lambda: datetime.fromtimestamp(time_now(), zone).hour)
    LoadMeter(city, {CellRegister().cell(sector, rules): curve}, period_seconds, time_now, report).start()
