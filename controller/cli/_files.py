"""Files that hold one person's secrets or details."""

import os
import re
import zlib
from collections.abc import Iterable
from pathlib import Path


def file_names(texts: Iterable[str]) -> dict[str, str]:
    """A distinct name for each that any file system takes. One that had to be altered gets a checksum."""
    names, taken = {}, set()
    for text in texts:
        name = re.sub(r"^-|[^A-Za-z0-9_-]+", "_", text)[:60]
        if name != text or name.lower() in taken:
            name += f".{zlib.crc32(text.encode()):08x}"
        taken.add(name.lower())
        names[text] = name
    return names


def write_private(path: Path, content: bytes, replace: bool = False) -> None:
    how = os.O_WRONLY | os.O_CREAT | (os.O_TRUNC if replace else os.O_EXCL)
    with os.fdopen(os.open(path, how, 0o600), "wb") as file:
        file.write(content)
