"""What `make package` builds. Where opkg or apk 3 is on the PATH, it unpacks it in a scratch root."""

import io
import os
import re
import shutil
import subprocess
import sys
import tarfile

import pytest

from ap_agent import __version__
from tests.ap_agent.router import put, stand_in
from tests.support.system import ROOT

OPENWRT = ROOT / "deploy/openwrt"


def build(*arguments, **options):
    command = [sys.executable, ROOT / "deploy/build_package.py", *arguments]
    subprocess.run(command, check=True, capture_output=True, **options)


def unpack(archive):
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        return {file.name[2:]: (tar.extractfile(file).read(), file.mode) for file in tar if file.isfile()}


def files_in(folder):
    files = (file for file in folder.rglob("*") if file.is_file())
    return {str(file.relative_to(folder)): (file.read_bytes(), file.stat().st_mode & 0o777) for file in files}


def part(dist, name):
    return unpack(unpack(next(dist.glob("*.ipk")).read_bytes())[f"{name}.tar.gz"][0])


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    build(folder := tmp_path_factory.mktemp("dist"))
    return folder


def test_another_build_gives_the_same_bytes(dist, tmp_path):
    build(tmp_path, cwd="/", umask=0o077, env={"TZ": "Asia/Tokyo", "LC_ALL": "C"})
    assert files_in(tmp_path) == files_in(dist)


def test_the_feed_and_the_package_have_the_same_files_and_dependencies(dist, tmp_path):
    build("--tree", tmp_path)
    assert files_in(tmp_path) == part(dist, "data")
    control = dict(line.split(": ", 1) for line in part(dist, "control")["control"][0].decode().splitlines())
    assert control["Depends"].split(", ") == re.findall(r"\+([\w-]+)", (OPENWRT / "Makefile").read_text())
    assert control["Version"].startswith(f"{__version__}-r")


def test_the_feeds_one_package_is_in_a_folder_of_its_name():
    found = [file for file in OPENWRT.parent.rglob("Makefile") if "call BuildPackage" in file.read_text()]
    assert [file.parent.name for file in found] == ["airlease-agent"]


def test_every_script_and_the_luci_page_are_installed(dist):
    files = part(dist, "data")
    contents = [content for content, _ in files.values()]
    left_out = [file.name for file in (OPENWRT / "files").iterdir() if file.read_bytes() not in contents]
    assert left_out == ["airlease-install"]
    assert "www/luci-static/resources/view/airlease.js" in files
    assert files["usr/libexec/rpcd/airlease"][1] == files["usr/bin/airlease-agent"][1] == 0o755


def test_sysupgrade_keeps_the_identity_with_no_help_from_the_package(tmp_path):
    build("--tree", tmp_path)
    put(tmp_path, "etc/sysupgrade.conf", "/etc/the-owners-line-with-no-end")
    for _ in range(2):
        command = ["sh", tmp_path / "usr/share/airlease/postinst"]
        subprocess.run(command, env=os.environ | {"IPKG_INSTROOT": str(tmp_path)}, check=True)
    kept = (tmp_path / "etc/sysupgrade.conf").read_text().split()
    assert kept == ["/etc/the-owners-line-with-no-end", "/etc/airlease/", "/etc/uci-defaults/airlease"]
    assert (tmp_path / kept[2][1:]).read_text() == (OPENWRT / "files/after-upgrade").read_text()


def run_under(root, script, **environment):
    """With every absolute path that it names moved into the root."""
    text = re.sub(r'(?<=[ "])(\$root)?/(etc|var|tmp|usr)/', rf"{root}/\2/", (OPENWRT / script).read_text())
    (root / "var/run").mkdir(parents=True)
    return subprocess.run(["sh", "-c", text], env=os.environ | environment, capture_output=True, text=True)


class Installed:
    """The package's own scripts, run as opkg runs them, with their paths moved into a scratch root."""

    def __init__(self, dist, root):
        self.root = root
        for name, (content, _) in (part(dist, "data") | part(dist, "control")).items():
            if name.endswith(("postinst", "prerm", "postrm", "after-upgrade")):
                moved = r'(?<=[ "=^])(\$root|\$\{?IPKG_INSTROOT\}?)?/(etc|var|tmp|usr|lib)/|^/(usr)/'
                put(root, name, re.sub(moved, rf"{root}/\2\3/", content.decode(), flags=re.MULTILINE))
        put(root, "lib/functions.sh", "default_postinst() { :; }; default_prerm() { echo stopped; }")
        put(root, "etc/sysupgrade.conf", "# The owner's\n/etc/airlease/notes\n")
        (root / "var/run").mkdir(parents=True)
        self.program("etc/init.d/rpcd", "[ $1 = running ] || echo rpcd $1")
        self.program("usr/sbin/airlease-setup", "echo $1")
        self.before = files_in(root)
        self.run("postinst")

    def program(self, name, script):
        put(self.root, name, f"#!/bin/sh\n{script}")
        (self.root / name).chmod(0o755)

    def run(self, script, upgrade="0"):
        environment = os.environ | {"PKG_UPGRADE": upgrade}
        done = subprocess.run(["sh", self.root / script], env=environment, capture_output=True, text=True)
        return done.returncode, done.stdout.splitlines(), done.stderr


def test_removal_leaves_nothing_behind_and_an_upgrade_removes_nothing(dist, tmp_path):
    router = Installed(dist, tmp_path)
    installed = files_in(tmp_path)
    assert installed["etc/sysupgrade.conf"][0].count(b"\n") == 4
    put(tmp_path, "etc/config/airlease-opkg", "")
    assert [router.run(script, upgrade="1")[:2] for script in ("prerm", "postrm", "postinst")] == [
        (0, ["stopped"]),
        (0, []),
        (0, ["rpcd reload"]),
    ]
    assert files_in(tmp_path) == installed
    for name in ("etc/config/airlease-opkg", "etc/config/airlease.apk-new", "var/run/airlease-agent/lock"):
        put(tmp_path, name, "")
    assert router.run("prerm") == (0, ["remove", "stopped"], "")
    assert router.run("postrm") == (0, ["rpcd reload"], "")
    assert files_in(tmp_path) == router.before


def test_a_removal_that_is_refused_fails_and_leaves_the_agent_running(dist, tmp_path):
    router = Installed(dist, tmp_path)
    router.program("usr/sbin/airlease-setup", "exit 1")
    status, calls, complaint = router.run("prerm")
    assert (status, calls) == (1, []) and "The leased SSID is still set up" in complaint


@pytest.mark.parametrize("noted_by_dnsmasq", [True, False])
def test_installing_learns_of_the_clock_without_waiting_for_ntps_next_round(tmp_path, noted_by_dnsmasq):
    put(tmp_path, "usr/share/airlease/after-upgrade", "")
    put(tmp_path, "tmp/luci-indexcache.1a2b.json", "")
    for service in ("sysntpd", "rpcd"):
        put(tmp_path, f"etc/init.d/{service}", f"#!/bin/sh\necho {service} $1")
        (tmp_path / "etc/init.d" / service).chmod(0o755)
    if noted_by_dnsmasq:
        put(tmp_path, "var/state/dnsmasqsec", "")
    calls = run_under(tmp_path, "files/postinst").stdout.splitlines()
    assert (tmp_path / "var/run/airlease-clock-set").exists() == noted_by_dnsmasq
    assert ("sysntpd restart" in calls) != noted_by_dnsmasq
    assert "rpcd reload" in calls and not any((tmp_path / "tmp").iterdir())


@pytest.mark.parametrize(
    ("action", "stratum", "believed"),
    [("step", "16", True), ("stratum", "2", True), ("periodic", "16", False), ("unsync", "16", False)],
)
def test_the_clock_is_believed_once_ntp_has_set_it(tmp_path, action, stratum, believed):
    run_under(tmp_path, "files/ntp.hotplug", ACTION=action, stratum=stratum)
    assert (tmp_path / "var/run/airlease-clock-set").exists() == believed


@pytest.mark.parametrize("manager", ["opkg", "apk"])
@pytest.mark.parametrize(
    ("memory_kb", "flash_kb", "file_system", "installed", "complaint"),
    [
        (50000, 13000, "ubifs", (), None),
        (20000, 13000, "ubifs", (), "too little memory: 20 MB"),
        (50000, 9000, "jffs2", (), "13000 kB is needed"),
        (50000, 13000, "f2fs", (), "29000 kB is needed"),
        (50000, 9000, "jffs2", ("python3",), None),
        (20000, 1500, "jffs2", ("airlease-agent",), None),
    ],
)
def test_the_installer_fetches_nothing_for_a_router_without_room(
    dist, tmp_path, monkeypatch, manager, memory_kb, flash_kb, file_system, installed, complaint
):
    programs = {
        "free": f"echo Mem: 0 0 0 0 0 {memory_kb}",
        "df": f"echo; echo overlay 0 0 {flash_kb}",
        "mount": f"echo '/dev/mtdblock6 on /overlay type {file_system} (rw)'",
        manager: 'echo "$@"',
    }
    for name, script in (programs | dict.fromkeys(installed, "")).items():
        stand_in(monkeypatch, tmp_path, name, script)
    for name in ("awk", "grep", "dirname"):
        (tmp_path / "bin" / name).symlink_to(shutil.which(name))
    done = subprocess.run(
        [dist / "airlease-install"], env={"PATH": str(tmp_path / "bin")}, capture_output=True, text=True
    )
    if complaint:
        assert (done.returncode, done.stdout) == (1, "") and complaint in done.stderr
    else:
        package = next(dist.glob("*.apk" if manager == "apk" else "*.ipk"))
        assert done.returncode == 0 and f" {package}\n" in done.stdout


@pytest.mark.skipif(not shutil.which("opkg"), reason="needs OpenWrt's opkg, which Debian does not package")
def test_opkg_installs_and_removes_it(dist, tmp_path):
    put(tmp_path, "etc/opkg.conf", "dest root /\narch all 1\n")
    depends = re.findall(r"\+([\w-]+)", (OPENWRT / "Makefile").read_text())
    installed = "Package: {}\nVersion: 1\nStatus: install ok installed\nArchitecture: all\n\n"
    put(tmp_path, "usr/lib/opkg/status", "".join(map(installed.format, depends)))
    for name in depends:
        put(tmp_path, f"usr/lib/opkg/info/{name}.list", "")
    (tmp_path / "var/lock").mkdir(parents=True)
    opkg = ["opkg", "--offline-root", tmp_path, "--conf", tmp_path / "etc/opkg.conf"]
    subprocess.run([*opkg, "install", *dist.glob("*.ipk")], check=True)
    assert files_in(tmp_path).items() >= part(dist, "data").items()
    subprocess.run([*opkg, "remove", "airlease-agent"], check=True)
    assert not files_in(tmp_path).keys() & part(dist, "data").keys()


@pytest.mark.skipif(not shutil.which("apk"), reason="needs apk-tools 3, which Debian 12 does not package")
def test_apk_finds_the_same_files_in_its_package(dist, tmp_path):
    command = ["apk", "extract", "--allow-untrusted", "--no-chown", "--destination", tmp_path]
    subprocess.run([*command, *dist.glob("*.apk")], check=True)
    assert files_in(tmp_path).items() >= part(dist, "data").items()
