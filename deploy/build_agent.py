"""Pack the agent into one zipapp: `python deploy/build_agent.py dist/airlease-agent.pyz`.

It holds source, not bytecode, so one file serves every Python from 3.11 on. The same source always gives
the same bytes, so an owner can check a build against the repository.
"""

import re
import sys
import zipfile
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1] / "ap_agent"
VERSION = re.findall(r'^__version__ = "(.*)"', (PACKAGE / "__init__.py").read_text(), re.MULTILINE)[0]


def build(target: Path) -> None:
    sources = {path.relative_to(PACKAGE.parent).as_posix(): path for path in PACKAGE.rglob("*.py")}
    sources["__main__.py"] = sources.pop("ap_agent/__main__.py")
    target.parent.mkdir(parents=True, exist_ok=True)
    with target.open("wb") as file:
        file.write(b"#!/usr/bin/env python3\n")
        with zipfile.ZipFile(file, "w") as archive:
            for name in sorted(sources):
                # A bare ZipInfo is dated 1980, whenever the file was written.
                archive.writestr(zipfile.ZipInfo(name), sources[name].read_bytes(), zipfile.ZIP_DEFLATED, 9)
    target.chmod(0o755)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(f"usage: {sys.argv[0]} TARGET")
    build(Path(sys.argv[1]))
    print(f"{sys.argv[1]}: {Path(sys.argv[1]).stat().st_size / 1000:.0f} kB")
