"""The first release, as a baseline for speed."""

import atexit
import io
import os
import shutil
import subprocess
import tarfile
import tempfile
from functools import cache
from pathlib import Path

from testbed.base.errors import TestbedError

COMMIT = "fe486f3"


@cache
def released_tree() -> Path:
    """A folder with the files of that commit, taken from git and removed when Python exits."""
    command = ["git", "-C", str(Path(__file__).parents[2]), "archive", COMMIT]
    done = subprocess.run(command, capture_output=True, check=False)
    if done.returncode:
        raise TestbedError(
            f"the baseline is commit {COMMIT}, so run this in a clone with its full history; "
            f"git said: {done.stderr.decode(errors='replace').strip()}"
        )
    folder = Path(tempfile.mkdtemp(prefix="testbed-released-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return folder


def released_environment() -> dict[str, str]:
    """The environment for a Python started in `released_tree()`, to import that release."""
    return {**os.environ, "PYTHONPATH": str(released_tree())}
