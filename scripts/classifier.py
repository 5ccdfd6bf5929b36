"""Compare first layers of a small ResNet on CIFAR-10: clean, under noise and with pixels missing.

The table goes to standard output. Standard error gets each result as it arrives, with the settings
that were chosen for it. Trained networks are kept, so a run that is started again goes on from
them.
"""

import argparse
from pathlib import Path
from statistics import mean

import torch
from benchmarks.report import table
from classification.data import Corruption, hold_out, read
from classification.methods import METHODS
from classification.networks import FIRST_LAYERS
from classification.scoring import scores
from classification.training import trained

from torchcsc import checks

CORRUPTIONS = (
    Corruption(),
    *(Corruption(noise=level) for level in (0.1, 0.2, 0.3)),
    *(Corruption(missing=share) for share in (0.5, 0.75)),
)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data",
        type=Path,
        help="the root of torchvision's CIFAR10, or a folder with train.npz and test.npz, each "
        "holding 'jpegs' (the files' bytes in a row), 'ends' (where each stops) and 'labels'",
    )
    parser.add_argument(
        "--networks",
        type=Path,
        default=Path("runs/classifier"),
        help="where they are kept; use one folder for each copy of the data (default: %(default)s)",
    )
    parser.add_argument("--epochs", type=int, default=5, help="default: %(default)s")
    parser.add_argument("--seeds", type=int, default=3, help="runs to average (default: 3)")
    parser.add_argument("--device", type=torch.device, default="cpu", help="default: cpu")
    return parser.parse_args()


def cell(figures: list[float]) -> str:
    return f"{mean(figures):.1f} ± {(max(figures) - min(figures)) / 2:.1f}"


def main() -> None:
    options = parse_arguments()
    try:
        epochs = checks.integer("--epochs", options.epochs, 1)
        seeds = range(checks.integer("--seeds", options.seeds, 1))
        training, held_out = hold_out(read(options.data, train=True))
        test = read(options.data, train=False)
        options.networks.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        raise SystemExit(f"error: {error}") from None
    networks = {
        kind: [
            trained(kind, seed, training, epochs, options.networks, options.device)
            for seed in seeds
        ]
        for kind in FIRST_LAYERS
    }
    columns = [scores(networks, corruption, held_out, test) for corruption in CORRUPTIONS]
    rows = [[x.name, *(cell(column[x.name]) for column in columns)] for x in METHODS]
    note = f"Accuracy in percent: the mean over {len(seeds)} seeds, and half their range."
    print(table("CIFAR-10", note, ["first layer", *map(str, CORRUPTIONS)], rows))


if __name__ == "__main__":
    main()
