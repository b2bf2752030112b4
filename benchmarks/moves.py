"""What fewer moves cost, in `airlease simulate`'s default town: `python -m benchmarks.moves`."""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import fmean

from benchmarks.figures import report
from controller.daemon.logs import configure_logs
from controller.garbage import collect_less_often
from controller.settings import parse_settings
from controller.settings.model import LogSettings
from controller.simulation.city import scattered_sites
from controller.simulation.trial import FLAT_SETTINGS, run_trial

APS, HOURS, SEEDS = 200, 0.5, (11, 12)
STAY_GAINS = (0, 0.01, 0.02, 0.05, 0.1, 0.25)
FIGURES = ("still_moves_per_hour", "walker_moves_per_hour", "paid_per_hour", "offloaded_share")


def trial(case):
    phones, stay_gain, keep_still_seconds, seed = case
    market = FLAT_SETTINGS["market"] | {
        "stay_gain_per_hour": stay_gain,
        "keep_still_seconds": keep_still_seconds,
    }
    settings = parse_settings(FLAT_SETTINGS | {"market": market}, Path())
    found = run_trial(scattered_sites(APS, seed), 2 * APS, HOURS, seed, phones, settings)
    return [getattr(found, name) for name in FIGURES]


def main() -> bool:
    chosen = FLAT_SETTINGS["market"]["stay_gain_per_hour"], FLAT_SETTINGS["market"]["keep_still_seconds"]
    settings = [(0, 0), (chosen[0], 0), *((gain, chosen[1]) for gain in STAY_GAINS)]
    held = []
    with ProcessPoolExecutor(2) as pool:
        for phones in ("ideal", "real"):
            means = {}
            for setting in settings:
                runs = pool.map(trial, [(phones, *setting, seed) for seed in SEEDS])
                still, walker, paid, share = means[setting] = [fmean(c) for c in zip(*runs, strict=True)]
                print(
                    f"{phones} phones, stay gain {setting[0]:g}, settling {setting[1]:g} s: moves an hour "
                    f"{still:.1f} still and {walker:.1f} walking, {paid:.2f} an hour, {share:.1%} offloaded",
                    flush=True,
                )
            still, _, paid, _ = means[chosen]
            held.append(report(f"{phones} phones: a still customer's moves", still, "an hour", most=3))
            held.append(
                report(f"{phones} phones: spend, over that with neither", paid / means[0, 0][2], most=1.25)
            )
    return all(held)


if __name__ == "__main__":
    configure_logs(LogSettings(level="error"))
    collect_less_often()
    sys.exit(not main())
