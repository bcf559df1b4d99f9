"""Draw the paper's figures and test its claims: python -m experiments.paper"""

import argparse
import re
import sys
from pathlib import Path

from experiments.paper.claims import claims_table
from experiments.paper.figures import FIGURES
from experiments.paper.measurements import Measurements
from marc_jax.sweep.plots import save_figure

DOCS = Path(__file__).parents[2] / "docs"


def draw(measurements: Measurements, numbers: list[int], out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    for number in numbers:
        for path in save_figure(FIGURES[number](measurements), out / f"figure_{number:02}"):
            print(path, flush=True)
    (out / "claims.md").write_text(claims_table(measurements, numbers), encoding="utf-8")
    print(out / "claims.md")


def refresh_docs(out: Path, docs: Path) -> None:
    from PIL import Image

    folder = docs / "figures" / "paper"
    folder.mkdir(parents=True, exist_ok=True)
    for name in (f"figure_{number:02}.png" for number in FIGURES):
        with Image.open(out / name) as image:
            # A palette makes the files a third of the size.
            small = image.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
            small.save(folder / name, optimize=True)
    page = docs / "paper.md"
    before, _, after = re.split(r"<!-- (?:begin|end) claims -->\n", page.read_text(encoding="utf-8"))
    table = (out / "claims.md").read_text(encoding="utf-8")
    page.write_text(f"{before}<!-- begin claims -->\n{table}<!-- end claims -->\n{after}", encoding="utf-8")


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/figures"), help="default: %(default)s")
    parser.add_argument("--quick", action="store_true", help="few draws and N up to 16, to try the code")
    parser.add_argument(
        "--figures", type=int, nargs="+", choices=FIGURES, metavar="NUMBER", help="only these"
    )
    parser.add_argument("--docs", action="store_true", help="also refresh docs/paper.md and its pictures")
    options = parser.parse_args(arguments)
    if options.docs and (options.quick or options.figures):
        parser.error("--docs needs a full run, without --quick or --figures")
    draw(Measurements(options.out, options.quick), options.figures or list(FIGURES), options.out)
    if options.docs:
        refresh_docs(options.out, DOCS)


if __name__ == "__main__":
    main(sys.argv[1:])
