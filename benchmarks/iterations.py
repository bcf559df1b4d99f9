"""The paper's figure 11, with fitted slopes and seconds beside iterations: python -m benchmarks.iterations"""

import argparse
import json
from pathlib import Path

from experiments.paper import effort
from experiments.paper.bootstrap import estimate, resampled_means
from marc_jax.sweep.plots import save_figure


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.iterations", description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=effort.SIZES, metavar="N")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    options = parser.parse_args()
    if len(set(options.sizes)) < 2 or options.draws < 16:
        parser.error("a slope and its interval need at least two sizes and 16 draws")

    measured = effort.measure(sorted(set(options.sizes)), options.draws)
    sizes = measured.subcarriers.values.tolist()
    report = {}
    print(f"{'iterations / microseconds':26}" + "".join(f"{f'N = {n}':>18}" for n in sizes) + "    slopes")
    for method in effort.METHODS:
        row = measured.sel({"method": method})
        counts, seconds = row.iterations.mean("realisation").values, row.seconds.values
        slope, low, high = map(float, estimate(effort.slopes(resampled_means(row.iterations))))
        time_slope = float(effort.slopes(row.seconds))
        cells = "".join(f"{f'{n:.1f} / {1e6 * s:.1f}':>18}" for n, s in zip(counts, seconds, strict=True))
        print(f"{method:26}{cells}    {slope:z.2f} ({low:z.2f} to {high:z.2f}) / {time_slope:z.2f}")
        report[method] = {
            "subcarriers": sizes,
            "iterations": counts.tolist(),
            "seconds": seconds.tolist(),
            "iterations_slope": slope,
            "iterations_slope_interval": [low, high],
            "seconds_slope": time_slope,
        }
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "iterations.json").write_text(json.dumps(report, indent=2) + "\n")
    save_figure(effort.draw(measured), options.out / "iterations")


if __name__ == "__main__":
    main()
