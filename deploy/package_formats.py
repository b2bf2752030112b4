"""OpenWrt's two package formats, written so that the same package always gives the same bytes."""

import gzip
import hashlib
import io
import struct
import tarfile
import zlib
from collections.abc import Callable, Iterable, Mapping
from pathlib import PurePosixPath
from typing import NamedTuple

_DATE = 1_735_689_600
"""2025-01-01. Until NTP answers, a router's clock starts from its newest file."""


class File(NamedTuple):
    content: bytes
    mode: int = 0o644


class Package(NamedTuple):
    name: str
    version: str
    license: str
    description: str
    depends: list[str]
    files: dict[str, File]
    """By path, with no leading slash."""
    conffiles: list[str]
    postinst: str
    prerm: str
    flash_bytes: int
    """With every dependency."""
    postrm: str = "#!/bin/sh"


def ipk_name(package: Package) -> str:
    return f"{package.name}_{package.version}_all.ipk"


def apk_name(package: Package) -> str:
    return f"{package.name}-{package.version}.apk"


def _control(package: Package, **more: object) -> bytes:
    fields = {
        "Package": package.name,
        "Version": package.version,
        "Depends": ", ".join(package.depends),
        "License": package.license,
        "Section": "net",
        "Architecture": "all",
        # This is all that opkg checks before it fetches the dependencies. A preinst runs after them.
        "Installed-Size": package.flash_bytes,
        **more,
        "Description": package.description,
    }
    return _lines(f"{name}: {value}" for name, value in fields.items())


def opkg_index(package: Package) -> bytes:
    content = ipk(package)
    where = {"Filename": ipk_name(package), "Size": len(content), "SHA256sum": _sha256(content).hex()}
    return _control(package, **where) + b"\n"


def ipk(package: Package) -> bytes:
    controls = {
        "control": File(_control(package)),
        "conffiles": File(_lines(package.conffiles)),
        "postinst": File(_postinst(package), 0o755),
        "prerm": File(_prerm(package), 0o755),
        "postrm": File(_lines([package.postrm]), 0o755),
    }
    parts = {"debian-binary": b"2.0\n", "data.tar.gz": _tar(package.files), "control.tar.gz": _tar(controls)}
    return _tar({name: File(content) for name, content in parts.items()})


def apk(package: Package) -> bytes:
    """Version 3, unsigned, as apk-v3(5) describes it. The order of fields is that of apk's schemas."""
    _, tree, data = _apk_parts(package)
    return _deflated(b"pckg", _block(_TREE, tree) + data)


def apk_index(package: Package, public_key: bytes, sign: Callable[[bytes], bytes]) -> bytes:
    """`public_key` is the curve's point, uncompressed. `sign` is ECDSA with SHA-512."""
    info, package_tree, _ = _apk_parts(package)
    listed = (*info[:2], _sha256(package_tree), *info[3:12], len(apk(package)), *info[13:])
    tree = _tree((package.description, [listed]))
    head = bytes([0, _SHA512]) + hashlib.sha512(public_key).digest()[:16]
    signature = sign(b"indx" + head + hashlib.sha512(tree).digest())
    return _deflated(b"indx", _block(_TREE, tree) + _block(_SIGNATURE, head + signature))


def _apk_parts(package: Package) -> tuple[tuple[object, ...], bytes, bytes]:
    """What it says of itself, the tree that holds that and its list of files, and the files' blocks."""
    # OpenWrt's scripts find the services to start, and sysupgrade the settings to keep, in these lists.
    sums = (f"{path} {_sha256(package.files[path[1:]].content).hex()}" for path in package.conffiles)
    lists = {
        "list": _lines(f"/{path}" for path in sorted(package.files)),
        "conffiles": _lines(package.conffiles),
        "conffiles_static": _lines(sums),
    }
    files = package.files | {f"lib/apk/packages/{package.name}.{k}": File(v) for k, v in lists.items()}

    folders, data = [], b""
    for number, folder in enumerate(["", *_folders(files)], 1):
        entries = []
        for path in sorted(path for path in files if path.rpartition("/")[0] == folder):
            content, mode = files[path]
            entries.append((path.rpartition("/")[2], _acl(mode), len(content), _DATE, _sha256(content)))
            if content:
                data += _block(_DATA, struct.pack("<II", number, len(entries)) + content)
        folders.append((folder, _acl(0o755), entries))

    after = _postinst(package)
    after_upgrade = after.replace(b"\n", b"\nexport PKG_UPGRADE=1\n", 1)
    scripts = (None, None, after, _prerm(package), _lines([package.postrm]), None, after_upgrade)
    unique_id = _sha256(ipk(package))[:20]
    info = (package.name, package.version, unique_id, package.description, "noarch", package.license)
    size = sum(len(file.content) for file in files.values())
    depends = [(name,) for name in sorted(package.depends)]
    whole_info = (*info, *[None] * 5, size, None, None, depends)
    return whole_info, _tree((whole_info, folders, scripts)), data


def _tree(root: tuple[object, ...]) -> bytes:
    tree = bytearray(8)
    struct.pack_into("<I", tree, 4, _store(tree, root))
    return bytes(tree)


def _deflated(schema: bytes, blocks: bytes) -> bytes:
    return b"ADBd" + zlib.compress(b"ADB." + schema + blocks, 9, wbits=-15)


def _postinst(package: Package) -> bytes:
    """OpenWrt's own function enables and starts the service."""
    return _script(package, 'default_postinst "$0"', package.postinst)


def _prerm(package: Package) -> bytes:
    """OpenWrt's own function stops and disables the service, so it comes after what may refuse."""
    return _script(package, package.prerm, 'default_prerm "$0"')


def _script(package: Package, *parts: str) -> bytes:
    head = ["#!/bin/sh", '. "$IPKG_INSTROOT/lib/functions.sh"', f"pkgname={package.name}"]
    return _lines([*head, *(part.removeprefix("#!/bin/sh\n") for part in parts)])


def _lines(lines: Iterable[str]) -> bytes:
    return "".join(f"{line}\n" for line in lines).encode()


def _sha256(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def _folders(paths: Iterable[str]) -> list[str]:
    return sorted({str(folder) for path in paths for folder in PurePosixPath(path).parents} - {"."})


def _tar(files: Mapping[str, File]) -> bytes:
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w", format=tarfile.GNU_FORMAT) as archive:
        for path in [*_folders(files), *sorted(files)]:
            content, mode = files.get(path, File(b"", 0o755))
            entry = tarfile.TarInfo(f"./{path}")
            entry.type = tarfile.REGTYPE if path in files else tarfile.DIRTYPE
            entry.size, entry.mode, entry.mtime = len(content), mode, _DATE
            archive.addfile(entry, io.BytesIO(content))
    return gzip.compress(buffer.getvalue(), mtime=0)


_TREE, _SIGNATURE, _DATA = 0, 1, 2
_SHA512 = 4
_INTEGER, _BLOB, _ARRAY, _OBJECT = 0x2, 0xA, 0xD, 0xE


def _acl(mode: int) -> tuple[int, str, str]:
    return mode, "root", "root"


def _block(kind: int, payload: bytes | bytearray) -> bytes:
    block = struct.pack("<I", kind << 30 | len(payload) + 4) + payload
    return block + bytes(-len(block) % 8)


def _store(tree: bytearray, value: object) -> int:
    """Append a value, with a tuple as an object and a list as an array, and return the word that names it."""
    match value:
        case None | "" | []:
            return 0
        case int(number):
            kind, stored = _INTEGER, struct.pack("<I", number)
        case str(text):
            return _store(tree, text.encode())
        case bytes(blob):
            kind, stored = _BLOB, struct.pack("<I", len(blob)) + blob
        case tuple(items) | list(items):
            words = [len(items) + 1, *(_store(tree, item) for item in items)]
            kind = _ARRAY if isinstance(value, list) else _OBJECT
            stored = struct.pack(f"<{len(words)}I", *words)
        case _:
            raise ValueError(f"an apk cannot hold {value!r}")
    offset = len(tree)
    tree += stored + bytes(-len(stored) % 4)
    return kind << 28 | offset
