"""Build the OpenWrt packages and their installer with no SDK: `python deploy/build_package.py dist`.

With --tree it lays the package's files out in the folder instead, which is how the feed gets them.
With --feed-keys it also writes a signed feed for routers to upgrade from, which needs `cryptography`.
"""

import argparse
import re
import sys
import tempfile
from pathlib import Path

import build_agent
from package_formats import File, Package, apk, apk_name, ipk, ipk_name

OPENWRT = Path(__file__).resolve().with_name("openwrt")
_SHARED = ("after-upgrade", "postinst", "prerm", "room.sh", "sections.sh", "survey.sh", "wpad.sh")
FILES = {
    "usr/sbin/airlease-setup": ("airlease-setup", 0o755),
    "usr/sbin/airlease-upgrade": ("airlease-upgrade", 0o755),
    "etc/init.d/airlease": ("airlease.init", 0o755),
    "etc/config/airlease": ("airlease.config", 0o600),
    "etc/hotplug.d/ntp/50-airlease": ("ntp.hotplug", 0o644),
    "usr/share/airlease/example.config": ("airlease.config", 0o644),
    **{f"usr/share/airlease/{name}": (name, 0o644) for name in _SHARED},
}


def files() -> dict[str, File]:
    found = {path: File(_source(name).encode(), mode) for path, (name, mode) in FILES.items()}
    for file in (OPENWRT / "luci").rglob("*"):
        path = file.relative_to(OPENWRT / "luci").as_posix()
        if file.is_file() and "__pycache__" not in path:
            # By its place, because a checkout's modes depend on the umask and the file system.
            found[path] = File(file.read_bytes(), 0o755 if path.startswith("usr/libexec/") else 0o644)
    with tempfile.TemporaryDirectory() as folder:
        build_agent.build(agent := Path(folder, "agent"))
        return found | {"usr/bin/airlease-agent": File(agent.read_bytes(), 0o755)}


def package() -> Package:
    makefile = (OPENWRT / "Makefile").read_text().replace("\\\n", "").replace("$$", "$")
    variables = dict(re.findall(r"^ *(\w+):=(.*)", makefile, re.MULTILINE))
    blocks = dict(re.findall(r"^define Package/\S+/(\w+)\n(.*?)\nendef", makefile, re.MULTILINE | re.DOTALL))
    compressed_mb = re.findall(r'^\w+_MB="(\d+) \d+"', _source("airlease-install"), re.MULTILINE)
    return Package(
        name=variables["PKG_NAME"],
        version=f"{build_agent.VERSION}-r{variables['PKG_RELEASE']}",
        license=variables["PKG_LICENSE"],
        description=" ".join(blocks["description"].split()),
        depends=variables["DEPENDS"].replace("+", "").split(),
        files=files(),
        conffiles=blocks["conffiles"].split(),
        postinst=blocks["postinst"],
        prerm=blocks["prerm"],
        flash_bytes=sum(map(int, compressed_mb)) * 1_000_000,
        postrm=blocks["postrm"],
    )


def distribution(package: Package) -> dict[str, File]:
    before, _, after = _source("airlease-install").partition("# `make package` puts")
    names = f"IPK={ipk_name(package)} APK={apk_name(package)}"
    installer = f"{before}{_source('room.sh')}\n{names}\n\n" + after.partition("\n\n")[2]
    return {
        ipk_name(package): File(ipk(package)),
        apk_name(package): File(apk(package)),
        "airlease-install": File(installer.encode(), 0o755),
    }


def write(files: dict[str, File], folder: Path) -> None:
    for path, (content, mode) in files.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_bytes(content)
        (folder / path).chmod(mode)


def write_feed(key_folder: Path, folder: Path) -> None:
    import package_feed

    if key_folder.resolve().is_relative_to(folder.parent.resolve()):
        raise ValueError(f"keep the keys outside {folder.parent}, which is for publishing")
    if not key_folder.exists():
        package_feed.make_keys(key_folder)
        print(f"Made new keys in {key_folder}. Keep them secret, and sign every later version with them.")
    keys = package_feed.read_keys(key_folder)
    write(package_feed.feed(package(), keys), folder)
    print(f"Publish {folder} at a URL. An owner then opts in with:")
    print(f"  airlease-upgrade on URL {package_feed.fingerprint(keys)}")


def _source(name: str) -> str:
    return (OPENWRT / "files" / name).read_text(encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tree", action="store_true")
    parser.add_argument("--feed-keys", type=Path, metavar="FOLDER", help="made if it does not exist")
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    built = files() if arguments.tree else distribution(package())
    write(built, arguments.folder)
    for path, file in built.items():
        print(f"{arguments.folder / path}: {len(file.content) / 1000:.0f} kB")
    if arguments.feed_keys:
        try:
            write_feed(arguments.feed_keys.expanduser(), arguments.folder / "feed")
        except (OSError, ValueError) as error:
            sys.exit(f"no feed was written: {error}")
