"""The agent as one file, a zipapp.

It holds source, not bytecode, so one file serves every Python from 3.11 on. The same source always gives
the same bytes, so an owner can check a build against the repository.
"""

import io
import zipfile
from pathlib import Path

_PACKAGE = Path(__file__).parent


def archive() -> bytes:
    if _PACKAGE.parent.is_file():  # This is running from it.
        return _PACKAGE.parent.read_bytes()
    paths = (path for path in _PACKAGE.rglob("*") if path.suffix in (".py", ".service"))
    sources = {path.relative_to(_PACKAGE.parent).as_posix(): path for path in paths}
    sources["__main__.py"] = sources.pop("ap_agent/__main__.py")
    file = io.BytesIO()
    file.write(b"#!/usr/bin/env python3\n")
    with zipfile.ZipFile(file, "w") as packed:
        for name in sorted(sources):
            # A bare ZipInfo is dated 1980, whenever the file was written.
            packed.writestr(zipfile.ZipInfo(name), sources[name].read_bytes(), zipfile.ZIP_DEFLATED, 9)
    return file.getvalue()
