"""A signed feed of the agent, which both opkg and apk can upgrade from."""

import base64
import gzip
import hashlib
import os
from pathlib import Path
from typing import NamedTuple

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from package_formats import File, Package, apk, apk_index, apk_name, ipk, ipk_name, opkg_index

KEYS_FILE = "airlease-keys.txt"


class FeedKeys(NamedTuple):
    """opkg checks with usign, which knows only Ed25519. apk takes ECDSA."""

    opkg: ed25519.Ed25519PrivateKey
    apk: ec.EllipticCurvePrivateKey


def make_keys(folder: Path) -> None:
    folder.mkdir(mode=0o700, parents=True)
    keys = FeedKeys(ed25519.Ed25519PrivateKey.generate(), ec.generate_private_key(ec.SECP256R1()))
    for name, key in keys._asdict().items():
        pem = key.private_bytes(Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        with os.fdopen(os.open(folder / f"{name}.pem", os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
            file.write(pem)


def read_keys(folder: Path) -> FeedKeys:
    try:
        for_opkg, for_apk = (
            serialization.load_pem_private_key((folder / f"{name}.pem").read_bytes(), None)
            for name in FeedKeys._fields
        )
        if isinstance(for_opkg, ed25519.Ed25519PrivateKey) and isinstance(
            for_apk, ec.EllipticCurvePrivateKey
        ):
            return FeedKeys(for_opkg, for_apk)
    except (ValueError, TypeError):
        pass
    raise ValueError(f"{folder} must hold unencrypted keys: Ed25519 in opkg.pem, and P-256 in apk.pem")


def feed(package: Package, keys: FeedKeys) -> dict[str, File]:
    """Only the indexes are signed. Each holds its package's hash."""
    index = opkg_index(package)
    # OpenWrt's own build pads an index of these lengths, which older versions of usign hash wrongly.
    index += b"\n\n" if (64 + len(index)) % 128 in (110, 111) else b""
    point = keys.apk.public_key().public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)
    signed = apk_index(package, point, lambda message: keys.apk.sign(message, ec.ECDSA(hashes.SHA512())))
    return {
        ipk_name(package): File(ipk(package)),
        "Packages": File(index),
        "Packages.gz": File(gzip.compress(index, mtime=0)),
        "Packages.sig": File(_for_usign("signature", keys, keys.opkg.sign(index))),
        apk_name(package): File(apk(package)),
        "packages.adb": File(signed),
        KEYS_FILE: File(public_keys(keys)),
    }


def public_keys(keys: FeedKeys) -> bytes:
    """usign's two lines, and then apk's PEM, so that an owner has one fingerprint to check."""
    pem = keys.apk.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
    return _for_usign("public key", keys, keys.opkg.public_key().public_bytes_raw()) + pem


def fingerprint(keys: FeedKeys) -> str:
    return hashlib.sha256(public_keys(keys)).hexdigest()


def _for_usign(what: str, keys: FeedKeys, content: bytes) -> bytes:
    number = hashlib.sha256(keys.opkg.public_key().public_bytes_raw()).digest()[:8]
    return (
        f"untrusted comment: Airlease feed {what}\n".encode()
        + base64.b64encode(b"Ed" + number + content)
        + b"\n"
    )
