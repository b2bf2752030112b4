"""What cheats and honest owners earn, with noisy rates: `python -m benchmarks.cheating [PART]...`."""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.figures import report
from controller.daemon.logs import configure_logs
from controller.garbage import collect_less_often
from controller.settings.model import LogSettings
from controller.simulation.cheating import AGAINST_A_GATEWAY, STRATEGIES, earnings_micros, run_town
from controller.simulation.city import City, scattered_sites
from controller.simulation.observer import Noise

APS, OBSERVED = 32, 0.25
SUBTLE = ("inflate capacity", "overstate by 20%")
"""These show only over hours, and in more cities."""


def _compare(names, observed, epochs, seeds, gateway=False, must_lose=()):
    cases = [(name, seed) for name in ("honest", *names) for seed in seeds]
    with ProcessPoolExecutor(2) as pool:
        earned = dict(zip(cases, pool.map(partial(_earnings, observed, epochs, gateway), cases), strict=True))
    held = []
    for name in names:
        ratios = [earned[name, seed] / earned["honest", seed] for seed in seeds]
        evidence = "the gateway alone" if gateway else f"{observed:.0%} observed"
        label = f"{name}, {evidence} ({min(ratios):.2f} to {max(ratios):.2f} by city)"
        cheat, fair = (sum(earned[n, seed] for seed in seeds) for n in (name, "honest"))
        held.append(
            report(
                label,
                100 * cheat / fair,
                "% of honest pay",
                most=100 if observed or name in must_lose else None,
            )
        )
    return all(held)


def _earnings(observed, epochs, gateway, case):
    """Only real phones sign in."""
    phones = "real" if gateway else "ideal"
    return earnings_micros(case[0], observed, APS, epochs, case[1], phones, Noise(), gateway)


def subtle() -> bool:
    return _compare(SUBTLE, OBSERVED, 480, range(101, 107))


def blatant() -> bool:
    return _compare([n for n in STRATEGIES if n not in ("honest", *SUBTLE)], OBSERVED, 160, range(101, 104))


def unobserved() -> bool:
    return _compare([name for name in STRATEGIES if name != "honest"], 0.0, 160, range(101, 104))


def gateway() -> bool:
    names = [name for name in AGAINST_A_GATEWAY if name != "honest"]
    return _compare(names, 0.0, 240, range(101, 107), True, ("invent links", "invent welcomes"))


def _day(seed):
    return run_town(
        City(scattered_sites(500, seed), 1000, seed, phones="real"), OBSERVED, Noise(), 2880, seed
    )


def honest() -> bool:
    """1,000 honest APs, in two towns, for a day."""
    with ProcessPoolExecutor(2) as pool:
        towns = list(pool.map(_day, (201, 202)))
    shares = [100 * town.paid_micros / town.deserved_micros for town in towns]
    share = 100 * sum(town.paid_micros for town in towns) / sum(town.deserved_micros for town in towns)
    report("honest: the least trust of any AP at any time", min(town.least_trust for town in towns))
    label = f"honest: pay ({min(shares):.1f} to {max(shares):.1f} by town)"
    return all(
        [
            report("honest: suspensions", sum(town.suspensions for town in towns), most=0),
            report(label, share, "% of the pay for what was delivered", least=98),
        ]
    )


PARTS = {part.__name__: part for part in (subtle, blatant, unobserved, gateway, honest)}

if __name__ == "__main__":
    configure_logs(LogSettings(level="error"))
    collect_less_often()
    results = [PARTS[name]() for name in sys.argv[1:] or PARTS]
    sys.exit(not all(results))
