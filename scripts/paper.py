"""Rerun the experiments of "Convolutional Sparse Coding: Boundary Handling Revisited".

Writes the figures and tables.md into a folder, and prints the tables; docs/paper.md explains them.
Needs the paper extra: pip install -e ".[paper]".
"""

import argparse
import sys
from importlib.util import find_spec
from pathlib import Path

import torch

from torchcsc import load_dictionary
from torchcsc.files.atomic import atomic_write, check_writable
from torchcsc.learning.images import read_grey


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", type=Path, help="the image to deblur; the paper's is Set12's 08")
    parser.add_argument(
        "--train", type=Path, required=True, help="a folder of other photographs, for the baselines"
    )
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("runs/paper"), help="default: %(default)s"
    )
    parser.add_argument("--dictionary", default="paper", help="a file; default: the shipped one")
    parser.add_argument(
        "--force", action="store_true", help="replace the results of an earlier run"
    )
    parser.add_argument("--quick", action="store_true", help="very few iterations, as a check")
    return parser.parse_args()


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    if not find_spec("deepinv") or not find_spec("matplotlib"):
        raise ModuleNotFoundError('the experiments need the "paper" extra: pip install ".[paper]"')
    sharp, dictionary = read_grey(arguments.image)[None], load_dictionary(arguments.dictionary)
    output: Path = arguments.output
    output.mkdir(parents=True, exist_ok=True)
    check_writable(output / "tables.md", overwrite=arguments.force)

    # These need the extra, and DeepInverse takes seconds to import.
    from experiments import deblurring, figures, synthetic, tables
    from experiments.baselines import Baselines
    from experiments.blurs import BLURS
    from experiments.effort import FULL, QUICK

    effort = QUICK if arguments.quick else FULL
    announce("fitting EPLL's mixture")
    baselines = Baselines(arguments.train, effort)

    announce("the synthetic experiment")
    traces = {
        method: {
            start: synthetic.trace(method, start, effort.iterations) for start in synthetic.STARTS
        }
        for method in synthetic.METHODS
    }
    figures.save(figures.ingredients(dictionary), output / "ingredients.png")
    figures.save(figures.convergence(traces), output / "convergence.png")
    for method, starts in traces.items():
        figures.save(
            figures.cross_sections(method, starts, effort), output / f"sections-{method}.png"
        )

    tuned, comparisons = {}, {}
    for number, blur in enumerate(BLURS, start=1):
        announce(f"deblurring {number} of {len(BLURS)}")
        tuned[blur] = baselines.tuned(blur)
        comparisons[blur] = deblurring.compare(sharp, blur, dictionary, tuned[blur], effort)
        figures.save(figures.corners(comparisons[blur]), output / f"corners-{number}.png")

    announce("deblurring the demo photograph")
    photograph, stated = deblurring.demo_photograph(effort.demo), BLURS[0]
    demo = deblurring.compare(photograph, stated, dictionary, tuned[stated], effort)
    figures.save(figures.corners(demo), output / "corners-demo.png")

    report = "\n".join(
        [
            tables.synthetic(traces, effort),
            tables.deblurring(comparisons, effort),
            tables.weights(tuned),
        ]
    )
    with atomic_write(output / "tables.md") as temporary:
        temporary.write_text(report, encoding="utf-8")
    print(report, end="")


def announce(stage: str) -> None:
    print(stage, file=sys.stderr, flush=True)


def main() -> None:
    arguments = parse_arguments()
    torch.set_flush_denormal(True)  # Most of the mixture's responsibilities underflow, slowly.
    try:
        run(arguments)
    except (OSError, ValueError, ImportError, MemoryError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
