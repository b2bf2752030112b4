"""Runs the lab's machine, and beside it the controller: `python -m tests.lab.host OUT QEMU...`.

Emulated, the controller would take minutes to start. The scenarios reach it through files in OUT: they make
controller.start, controller.stop, controller.cells and AP.revoke, and read controller.status and ledger.json.
"""

import json
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

from controller.ledger.storage import blocks
from tests.lab.parts import EPOCH, GRACE, WELCOME_PER_HOUR
from tests.support.ports import free_port
from tests.support.system import BIN

SETTINGS = """zones = ["lab"]
broker = {{ port = {broker_port} }}
http = {{ port = {http_port} }}
enrolment = {{ required = false }}

[market]
epoch_seconds = {epoch}
grace_seconds = {grace}
gain_per_hour = 20
incumbent_advantage = 0
link_backoff_seconds = {rest}
refine_demand = false

[welcome]
rate_per_hour = {welcome}
rest_seconds = {rest}

[presence]
realms = ["lab.test"]
gateway = true
"""
CELLS = """
[cells]
cost_per_gb = [[0.7, 200]]
hold_seconds = 0
"""


def publish(file, value):
    file.with_suffix(".new").write_text(json.dumps(value))
    file.with_suffix(".new").replace(file)


def copy_ledger(out):
    # Until the controller has made it, there is no ledger to read.
    with (
        suppress(sqlite3.OperationalError),
        closing(sqlite3.connect(f"{(out / 'ledger.db').as_uri()}?mode=ro", uri=True)) as ledger,
    ):
        ledger.row_factory = sqlite3.Row
        ledger.execute("begin")  # A settled row is in its table or in a block, and may move at any moment.
        tables = ("leases", "welcomes", "epochs")
        rows = {name: list(map(dict, ledger.execute(f"select * from {name}"))) for name in tables}
        accounts = {row["account"]: row for row in ledger.execute("select * from accounts")}
        for zone, epoch, packed in ledger.execute("select zone, epoch, entries from blocks"):
            for entry in blocks.unpack(packed, zone, epoch).entries():
                account = accounts[entry.account]
                row = {"epoch": epoch, "ap": account["ap"], **entry._asdict()}
                rows["welcomes" if account["welcome"] else "leases"].append(row)
        for table in rows.values():
            table.sort(key=lambda row: (row["epoch"], row.get("ap")))
        publish(out / "ledger.json", rows)


def turn_cells_on(config):
    config.write_text(config.read_text().replace("gain_per_hour = 20\n", "") + CELLS)
    for ap in ("ap1", "ap2"):
        subprocess.run(
            [BIN / "airlease", "sectors", "place", ap, "--sector=cell", "-c", config],
            check=True,
            capture_output=True,
        )


def main(out, qemu):
    port, config = free_port(), out / "controller.toml"
    config.write_text(
        SETTINGS.format(
            broker_port=port,
            http_port=free_port(),
            epoch=EPOCH,
            grace=GRACE,
            welcome=WELCOME_PER_HOUR,
            rest=2 * EPOCH,
        )
    )
    # `restrict` leaves the machine no way out. This one forwarded port is the only way in.
    nic = f"user,model=virtio-net-pci,restrict=on,ipv6=off,hostfwd=tcp:127.0.0.1:{port}-10.0.2.15:1883"
    machine, controller, stopped = subprocess.Popen([*qemu, "-nic", nic]), None, False
    try:
        while machine.poll() is None:
            time.sleep(0.5)
            if stopped and (out / "controller.cells").exists():
                turn_cells_on(config)
                for name in ("status", "stop", "cells"):
                    (out / f"controller.{name}").unlink()
                controller, stopped = None, False
            if controller is None and (out / "controller.start").exists():
                with (out / "controller.log").open("a") as log:
                    controller = subprocess.Popen(
                        [BIN / "airlease", "run", "--config", config], stdout=log, stderr=log
                    )
            if controller and not stopped:
                if (out / "controller.stop").exists():
                    controller.terminate()
                    controller.wait()
                for order in out.glob("*.revoke"):
                    subprocess.run([BIN / "airlease", "revoke", order.stem, "--config", config], check=True)
                    order.unlink()
                copy_ledger(out)
                if stopped := controller.poll() is not None:
                    publish(out / "controller.status", controller.returncode)
    finally:
        for process in filter(None, (machine, controller)):
            process.terminate()
            process.wait()


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
