"""Pack the agent into one zipapp: `python deploy/build_agent.py dist/airlease-agent.pyz`."""

import re
import runpy
import sys
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1] / "ap_agent"
VERSION = re.findall(r'^__version__ = "(.*)"', (PACKAGE / "__init__.py").read_text(), re.MULTILINE)[0]


def build(target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    # By its path, since OpenWrt's build runs this without installing the package.
    target.write_bytes(runpy.run_path(str(PACKAGE / "archive.py"))["archive"]())
    target.chmod(0o755)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(f"usage: {sys.argv[0]} TARGET")
    build(Path(sys.argv[1]))
    print(f"{sys.argv[1]}: {Path(sys.argv[1]).stat().st_size / 1000:.0f} kB")
