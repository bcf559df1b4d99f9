"""Running Python where `flock` fails, as it does on many cluster file systems."""

import os
import shutil
import subprocess
import sys

import pytest

_SHIM = """
#include <errno.h>
#include <stdlib.h>
int flock(int file, int operation) { errno = atoi(getenv("FLOCK_ERRNO")); return -1; }
"""


def run_without_flock(folder, script, *arguments, hdf5_locking=None):
    """Run `script` in `folder`. `flock` fails with the number that it puts in os.environ["FLOCK_ERRNO"]."""
    if sys.platform != "linux" or not shutil.which("gcc"):
        pytest.skip("needs gcc and LD_PRELOAD")
    shim = folder / "flock.so"
    subprocess.run(["gcc", "-shared", "-fPIC", "-xc", "-", "-o", shim], input=_SHIM, text=True, check=True)
    environment = os.environ | {"LD_PRELOAD": str(shim), "FLOCK_ERRNO": "37"}
    environment.pop("HDF5_USE_FILE_LOCKING", None)
    if hdf5_locking:
        environment["HDF5_USE_FILE_LOCKING"] = hdf5_locking
    command = [sys.executable, "-c", script, *arguments]
    process = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    return process
