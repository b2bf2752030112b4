"""Released code, taken from the repository's history and run in processes of its own."""

import os
import subprocess
import sys

import pytest

from tests.support.system import ROOT

RELEASES = ["a9b54a0"]


class Release:
    def __init__(self, folder):
        self.folder, self.environment = folder, {"PYTHONPATH": str(folder)}

    def start(self, script, *arguments, **options):
        check = f"import controller; assert controller.__file__.startswith({str(self.folder)!r})\n"
        command = [sys.executable, "-c", check + script, *map(str, arguments)]
        return subprocess.Popen(command, cwd=self.folder, env=os.environ | self.environment, **options)

    def run(self, script, *arguments):
        process = self.start(script, *arguments, stdout=subprocess.PIPE, text=True)
        output = process.communicate()[0]
        assert process.returncode == 0
        return output

    def airlease(self, *arguments):
        return self.run("from controller.cli import main; main()", *arguments)


@pytest.fixture(scope="session", params=RELEASES)
def release(request, tmp_path_factory):
    archive = subprocess.run(["git", "-C", ROOT, "archive", request.param], capture_output=True)
    if archive.returncode:
        reason = f"needs the repository's history back to {request.param}"
        pytest.fail(reason) if os.environ.get("CI") == "true" else pytest.skip(reason)
    folder = tmp_path_factory.mktemp("release")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return Release(folder)
