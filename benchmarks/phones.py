"""Real phones beside ideal ones, in `airlease simulate`'s default town: `python -m benchmarks.phones`."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from benchmarks.figures import report
from tests.support.system import BIN

SEEDS = (11, 12, 13)
SHOWN = (
    "paid_per_hour",
    "paid_per_gb",
    "still_moves_per_hour",
    "refusals_per_hour",
    "longest_backoff_seconds",
)


def simulate(phones, seed):
    command = [BIN / "airlease", "simulate", "--json", f"--phones={phones}", f"--seed={seed}"]
    return json.loads(subprocess.check_output(command))


def main() -> bool:
    held = []
    for seed in SEEDS:
        with ThreadPoolExecutor(2) as pool:
            real, ideal = pool.map(simulate, ("real", "ideal"), (seed, seed))
        for found in (real, ideal):
            name = f"seed {seed}, {found['phones']} phones"
            report(f"{name}: offloaded", 100 * found["offloaded_share"], "%")
            for figure in SHOWN:
                report(f"{name}: {figure}", found[figure])
        name, share = f"seed {seed}, real phones", 100 * real["offloaded_share"] / ideal["offloaded_share"]
        report(f"{name}: welcomes", 100 * real["welcome_share"], "% of spend")
        held += [
            report(f"{name}: offload", share, "% of the ideal ones'", least=90),
            report(f"{name}: gave up", real["phones_given_up"], most=0),
            report(f"{name}: longest stranded", real["longest_stranded_seconds"], "s", most=3),
        ]
    return all(held)


if __name__ == "__main__":
    sys.exit(not main())
