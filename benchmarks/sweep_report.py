"""The report that ends each sweep benchmark."""

import json
import resource
import sys
from pathlib import Path


def write_report(figures: dict[str, float], path: Path, peak_of: int) -> None:
    """Save and print `figures`, with the peak memory of `RUSAGE_SELF` or `RUSAGE_CHILDREN`."""
    peak = resource.getrusage(peak_of).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    text = json.dumps(figures | {"peak_memory_gib": peak / 2**30}, indent=2)
    path.write_text(text + "\n")
    print(text)
