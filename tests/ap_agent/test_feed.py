"""The signed feed, and a router that opts in to it. Debian packages neither opkg, usign nor apk 3."""

import base64
import gzip
import hashlib
import os
import re
import shutil
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from tests.ap_agent.router import put
from tests.support.system import ROOT, program

OPENWRT = ROOT / "deploy/openwrt"
DEPENDS = re.findall(r"\+([\w-]+)", (OPENWRT / "Makefile").read_text())
OWNERS_JOB = "0 1 * * * backup\n"


def build(folder, keys):
    command = [sys.executable, ROOT / "deploy/build_package.py", folder, "--feed-keys", keys]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.fixture(scope="module")
def feeds(tmp_path_factory):
    """Two of them, signed with different keys."""
    top = tmp_path_factory.mktemp("feeds")
    said = [build(top / "site" / name, top / f"{name}-keys").stdout for name in ("ours", "theirs")]
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=top / "site"))
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    site = f"http://127.0.0.1:{server.server_port}"
    yield SimpleNamespace(top=top, site=site, url=f"{site}/ours/feed", fingerprint=said[0].split()[-1])
    server.shutdown()


class Router:
    """The real script, with its paths moved into a scratch root."""

    def __init__(self, root, **programs):
        self.root, self.crontab = root, root / "etc/crontabs/root"
        script = (OPENWRT / "files/airlease-upgrade").read_text()
        put(root, "upgrade", re.sub(r'(?<=[ "=>\t])/(etc|var)/', rf"{root}/\1/", script))
        put(root, "etc/crontabs/root", OWNERS_JOB)
        put(root, "etc/opkg.conf", "dest root /\nlists_dir ext /var/opkg-lists\noption check_signature\n")
        busybox = program("busybox", "busybox-static")
        applets = "awk cat cut grep gzip head mkdir mv rm sha256sum tail tr wget zcat"
        scripts = {f"bin/{name}": f'exec {busybox} {name} "$@"' for name in applets.split()}
        scripts |= {f"bin/{name}": text for name, text in programs.items()} | {"etc/init.d/cron": ""}
        for path, text in scripts.items():
            put(root, path, f"#!/bin/sh\n{text}\n")
            (root / path).chmod(0o755)
        self._shell = [busybox, "sh"]

    def run(self, *words):
        command = [*self._shell, self.root / "upgrade", *words]
        done = subprocess.run(command, env={"PATH": f"{self.root}/bin"}, capture_output=True, text=True)
        return done.returncode, done.stdout + done.stderr

    def files(self):
        return {file: file.read_bytes() for file in (self.root / "etc").rglob("*") if file.is_file()}


def test_the_index_is_signed_and_holds_the_packages_hash(feeds):
    feed = feeds.top / "site/ours/feed"
    key, signature = (
        base64.b64decode((feed / name).read_text().split("\n")[1])
        for name in ("airlease-keys.txt", "Packages.sig")
    )
    index = gzip.decompress((feed / "Packages.gz").read_bytes())
    Ed25519PublicKey.from_public_bytes(key[10:]).verify(signature[10:], index)
    assert key[:10] == signature[:10]
    assert f"SHA256sum: {hashlib.sha256(next(feed.glob('*.ipk')).read_bytes()).hexdigest()}" in index.decode()
    assert not any(b"PRIVATE" in file.read_bytes() for file in feed.iterdir())


def test_keys_are_kept_secret_and_used_again(feeds, tmp_path):
    keys = feeds.top / "ours-keys"
    assert {file.stat().st_mode & 0o777 for file in keys.iterdir()} == {0o600}
    again = build(tmp_path / "dist", keys).stdout
    assert feeds.fingerprint in again and "new keys" not in again
    assert "keep the keys outside" in build(tmp_path / "dist", tmp_path / "dist/keys").stderr


@pytest.mark.parametrize("manager", ["opkg", "apk"])
def test_upgrades_are_off_until_the_owner_names_a_feed_and_its_fingerprint(feeds, tmp_path, manager):
    router = Router(tmp_path, **{manager: "exit 1", "usign": "echo 0123456789abcdef"})
    before = router.files()
    assert router.run() == (0, "Nightly upgrades are off.\n")
    for words, complaint in [
        (["now"], "no feed is set"),
        (["on", f"{feeds.site}/theirs/feed", feeds.fingerprint], "do not have that fingerprint"),
        (["on", f"{feeds.site}/absent", feeds.fingerprint], "cannot fetch"),
        (["on", f"{feeds.url}\noption force_signature", feeds.fingerprint], "may hold only"),
        (["on", feeds.url], "usage"),
    ]:
        status, output = router.run(*words)
        assert status == 1 and complaint in output and router.files() == before

    for _ in range(2):
        status, output = router.run("on", f"{feeds.url}/", feeds.fingerprint.upper())
    assert status == 0 and re.fullmatch(rf"Each night at 0[234]:\d\d, .* from {feeds.url}\n", output)
    assert re.fullmatch(rf"{re.escape(OWNERS_JOB)}\d+ \d \* \* \* \S+ now .*\n", router.crontab.read_text())
    assert router.run("now") == (1, "airlease-upgrade: the feed is away, or its signature is wrong\n")
    assert router.run("off")[0] == 0 and router.files() == before


def test_an_opkg_that_checks_no_signatures_is_refused(feeds, tmp_path):
    router = Router(tmp_path, opkg="exit 1")
    put(tmp_path, "etc/opkg.conf", "#option check_signature\n")
    assert "checks no signatures" in router.run("on", feeds.url, feeds.fingerprint)[1]


def real_opkg(root):
    """With an earlier agent installed. Its verifier is what OpenWrt's opkg-key does."""
    entry = "Package: {}\nVersion: 0.0.1\nStatus: install ok installed\nArchitecture: all\n\n"
    put(root, "usr/lib/opkg/status", "".join(map(entry.format, [*DEPENDS, "airlease-agent"])))
    for name in [*DEPENDS, "airlease-agent"]:
        put(root, f"usr/lib/opkg/info/{name}.list", "")
    put(root, "etc/opkg/test.conf", f"arch all 1\noption verify_program {root}/bin/opkg-key\n")
    (root / "var/lock").mkdir(parents=True)
    return {
        "opkg": f'exec {shutil.which("opkg")} --offline-root {root} --conf {root}/etc/opkg.conf "$@"',
        "usign": f'exec {shutil.which("usign")} "$@"',
        "opkg-key": f'zcat "$3" | usign -V -P {root}/etc/opkg/keys -q -x "$2" -m -',
    }


def real_apk(root):
    """With an earlier agent installed from a file, as the installer does it."""
    apk = [shutil.which("apk"), "--root", str(root)]
    info = (
        ["name:airlease-agent", "version:0.0.1-r1"],
        ["name:base", "version:1", f"provides:{'=1 '.join(DEPENDS)}=1"],
    )
    for n, fields in enumerate(info):
        flags = [word for field in [*fields, "arch:noarch"] for word in ("--info", field)]
        subprocess.run([apk[0], "mkpkg", *flags, "--output", root / f"{n}.apk"], check=True)
    flags = [
        "--initdb",
        "--allow-untrusted",
        "--force-non-repository",
        *(["--usermode"] if os.getuid() else []),
    ]
    subprocess.run([*apk, "add", *flags, *root.glob("*.apk")], check=True)
    no_scripts = 'case $1 in add | upgrade) set -- "$@" --no-scripts ;; esac'
    # Debian's busybox wget crashes on the time limit that apk gives it.
    return {"apk": f'{no_scripts}\nexec {" ".join(apk)} "$@"', "wget": f'exec {program("wget", "wget")} "$@"'}


@pytest.mark.parametrize("manager", ["opkg", "apk"])
def test_the_real_package_manager_takes_only_what_the_feeds_key_signed(feeds, tmp_path, manager):
    if not all(map(shutil.which, ["opkg", "usign"] if manager == "opkg" else ["apk"])):
        pytest.skip(f"needs OpenWrt's {manager}, which Debian 12 does not package")
    router = Router(tmp_path, **(real_opkg if manager == "opkg" else real_apk)(tmp_path))
    agent, ours = tmp_path / "usr/bin/airlease-agent", feeds.top / "site/ours/feed"
    served = shutil.copytree(ours, feeds.top / "site" / manager)
    assert router.run("on", f"{feeds.site}/{manager}", feeds.fingerprint)[0] == 0

    shutil.copytree(feeds.top / "site/theirs/feed", served, dirs_exist_ok=True)
    status, output = router.run("now")
    assert status == 1 and re.search("UNTRUSTED|Signature check failed", output) and not agent.exists()

    shutil.copytree(ours, served, dirs_exist_ok=True)
    for package in served.glob("airlease-agent*"):
        package.write_bytes((tmp_path / "0.apk").read_bytes() if manager == "apk" else b"another")
    assert router.run("now")[0] != 0 and not agent.exists()

    shutil.copytree(ours, served, dirs_exist_ok=True)
    for _ in range(2):
        status, output = router.run("now")
        assert status == 0 and agent.exists(), output
