"""What cheats earn, as a share of what the same owners earn honestly: `python -m benchmarks.cheating`."""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.figures import report
from controller.simulation.cheating import STRATEGIES, earnings_micros

APS, EPOCHS, SEEDS = 32, 160, range(101, 106)


def main() -> bool:
    held = []
    with ProcessPoolExecutor(2) as pool:
        for observed in (1.0, 0.25, 0.0):
            earned = {
                name: list(pool.map(partial(earnings_micros, name, observed, APS, EPOCHS), SEEDS))
                for name in STRATEGIES
            }
            honest = earned.pop("honest")
            for name, amounts in earned.items():
                ratios = [cheat / fair for cheat, fair in zip(amounts, honest, strict=True)]
                label = f"{name}, {observed:.0%} observed ({min(ratios):.2f} to {max(ratios):.2f} by city)"
                held.append(
                    report(label, sum(amounts) / sum(honest), "of honest pay", most=1 if observed else None)
                )
    return all(held)


if __name__ == "__main__":
    sys.exit(not main())
