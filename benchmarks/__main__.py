"""`make bench`: every benchmark, each in a process of its own. docs/benchmarks.md has the results."""

import subprocess
import sys

NAMES = (
    *("auction", "sectors", "agent", "phones", "moves", "posted_price", "cheating", "cells"),
    *("city", "idle", "failover", "zones", "controller", "books", "gateway"),
)

missed = [name for name in NAMES if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode]
sys.exit(f"Targets were missed in: {', '.join(missed)}" if missed else 0)
