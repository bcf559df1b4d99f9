"""The peak memory of a sweep over a large HDF5 file: python -m benchmarks.sweep_file"""

import argparse
import json
import math
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

from benchmarks.sweep_report import write_report

#: The mean gain of each link, roughly as in the paper's scenario.
LEVELS = {"h_sd": 1.0, "h_sr": 5.0, "h_rd": 28.0}
_PIECE_BYTES = 2**25
_CONFIG = """methods = {methods}

[channels]
file = "channels.h5"
noise_power = 1
source_budget = {budget}
relay_budget = {budget}
"""


def write_channels(path: Path, gib: float, sources: int, subcarriers: int) -> int:
    """Write about `gib` of Rayleigh coefficients in complex64, and return how many realisations that is."""
    row_bytes = 8 * (2 * sources + 1) * subcarriers
    count, piece = math.ceil(gib * 2**30 / row_bytes), max(_PIECE_BYTES // row_bytes, 1)
    rng = np.random.default_rng(0)
    with h5py.File(path, "w") as file:
        for name, level in LEVELS.items():
            shape = (subcarriers,) if name == "h_rd" else (sources, subcarriers)
            stored = file.create_dataset(name, (count, *shape), np.complex64)
            for start in range(0, count, piece):
                parts = rng.standard_normal((min(piece, count - start), *shape, 2), np.float32)
                stored[start : start + len(parts)] = math.sqrt(level / 2) * parts.view(np.complex64)[..., 0]
    return count


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sweep_file", description=__doc__)
    parser.add_argument("--gib", type=float, default=10, help="the file's size; default: %(default)s")
    parser.add_argument("--sources", type=int, default=2)
    parser.add_argument("--subcarriers", type=int, default=256)
    parser.add_argument("--methods", nargs="+", default=["dual", "greedy+separate"])
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    options = parser.parse_args()
    if not (options.gib > 0 and options.sources > 0 and options.subcarriers > 0):
        parser.error("--gib, --sources and --subcarriers must be positive")
    options.out.mkdir(parents=True, exist_ok=True)
    if (free := shutil.disk_usage(options.out).free / 2**30) < 1.1 * options.gib:
        parser.error(f"{options.out} has only {free:.1f} GiB free: lower --gib, or choose another --out")

    with tempfile.TemporaryDirectory(dir=options.out) as scratch:
        file, config = Path(scratch, "channels.h5"), Path(scratch, "sweep.toml")
        count = write_channels(file, options.gib, options.sources, options.subcarriers)
        budget = options.subcarriers / options.sources
        config.write_text(_CONFIG.format(methods=json.dumps(options.methods), budget=budget))
        # The command has a process of its own, so that the peak is the sweep's alone.
        start = time.perf_counter()
        command = [sys.executable, "-m", "marc_jax", "sweep", str(config), "--out", f"{scratch}/sweep"]
        subprocess.run(command, check=True, stdout=sys.stderr)
        seconds, file_bytes = time.perf_counter() - start, file.stat().st_size

    report = {
        "file_gib": file_bytes / 2**30,
        "realisations": count,
        "sweep_seconds": seconds,
    }
    write_report(report, options.out / "sweep_file.json", resource.RUSAGE_CHILDREN)


if __name__ == "__main__":
    main()
