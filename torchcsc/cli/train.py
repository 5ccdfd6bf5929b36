"""``torchcsc train``. Its flags come from signatures, so this module imports torch."""

import argparse
import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from torchcsc import read_psf, save_dictionary
from torchcsc.cli.console import Console
from torchcsc.files.atomic import check_writable
from torchcsc.learning import Recipe, learn_dictionary, photons, psf_quality, refining, train_model
from torchcsc.learning.pairs import RECIPE as PAIRS_RECIPE
from torchcsc.learning.recipes import DefaultRate

EXAMPLES = """examples:
  torchcsc train pairs degraded/ clean/ -o runs/mine
  torchcsc train unrolled photos/ -o runs/new --variant ista
  torchcsc train unrolled photos/ -o runs/lens --from auto --psf lens.png
  torchcsc train dictionary photos/ -o dictionary.safetensors
  torchrun --nproc-per-node 2 -m torchcsc train unrolled photos/ -o runs/two"""
SCHEDULE = ("steps", "batch_size", "learning_rate", "validate_every", "seed")


def build_parser(program: str = "torchcsc train") -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        program,
        description="Train a network, or learn a dictionary.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(run=run_training)
    add = parser.add_subparsers(dest="task", required=True).add_parser
    pairs = add("pairs", help="train a model on degraded and clean images with the same names")
    unrolled = add("unrolled", help="train a model on clean photographs, with simulated blurs")
    dictionary = add("dictionary", help="learn a multiscale dictionary")
    refiner = add("refiner", help="train the networks with which estimate_psf refines a PSF")
    quality = add("quality", help="train the network with which estimate_psf scores a PSF")
    counts = add("photons", help="train the model for counts, on simulated specimens")
    pairs.add_argument("degraded", type=Path, help="a folder of degraded images")
    pairs.add_argument("clean", type=Path, help="a folder of their clean versions")
    for command in (unrolled, dictionary, refiner, quality):
        command.add_argument("images", type=Path, help="a folder of clean photographs")
    for command in (pairs, unrolled, dictionary, refiner, quality, counts):
        output = "a folder" if command in (pairs, unrolled) else "a .safetensors file"
        command.add_argument("-o", "--output", type=Path, required=True, help=output)
        command.add_argument("--device", default="cpu", help="cpu (default), cuda, cuda:1...")
    for command in (dictionary, refiner, quality, counts):
        command.add_argument("--force", action="store_true", help="replace an existing output")
    starts = {
        pairs: "auto (default), new, another model's name",
        unrolled: "new (default), auto, another model's name",
        refiner: "psf-refiner",
        quality: "psf-quality",
        counts: "photons",
    }
    for command, names in starts.items():
        text = f"weights to go on from: {names}, or a file. torchrun lets only --from through"
        command.add_argument("--from", "--start", dest="start", metavar="WEIGHTS", help=text)
        command.add_argument("--resume", action="store_true", help="go on from the checkpoint")
        command.add_argument("--workers", type=int, default=0, help="processes that make batches")
    for command in (pairs, unrolled):
        command.add_argument("--psf", type=Path, help="a PSF file, to train for that blur alone")
    _add_options(pairs, Recipe, defaults=PAIRS_RECIPE)
    _add_options(unrolled, Recipe)
    _add_options(refiner, Recipe, SCHEDULE, refining.RECIPE)
    _add_options(quality, Recipe, (*SCHEDULE, "bfloat16"), psf_quality.RECIPE)
    _add_options(counts, Recipe, ("stages", "width", *SCHEDULE), photons.RECIPE)
    dictionary.add_argument(
        "--scales", type=scales, default="8:16,12:32,16:48", help="WIDTH:COUNT,…"
    )
    _add_options(dictionary, learn_dictionary)
    return parser


def run_training(arguments: argparse.Namespace, console: Console) -> None:
    def report(row: dict[str, Any]) -> None:
        if "psnr" in row:
            console.say(f"step {row['step']}: validation PSNR {row['psnr']:.2f} dB")
        elif "validation_loss" in row:
            console.say(f"step {row['step']}: validation loss {row['validation_loss']:.4f}")

    options: dict[str, Any] = vars(arguments) | {"progress": not console.quiet}
    for name in ("command", "arguments", "quiet", "run", "typed"):
        options.pop(name, None)
    task = options.pop("task")
    if "force" in options:
        overwrite = options.pop("force") or options.get("resume", False)
        check_writable(options["output"], overwrite=overwrite)
    if task == "dictionary":
        output = options.pop("output")
        save_dictionary(learn_dictionary(options.pop("images"), **options), output)
    elif task == "refiner":
        refining.train_refiner(**options, callback=report)
    elif task == "quality":
        psf_quality.train_quality(**options, callback=report)
    elif task == "photons":
        photons.train_photons(**options, callback=report)
    else:
        if task == "pairs":
            options["pairs"] = options.pop("degraded"), options.pop("clean")
        recipe = Recipe(**{field.name: options.pop(field.name) for field in fields(Recipe)})
        options["psf"] = options["psf"] and read_psf(options["psf"])
        train_model(**options, recipe=recipe, callback=report)


def scales(text: str) -> dict[int, int]:
    """Parse ``8:16,12:32``."""
    return {int(width): int(count) for width, count in (p.split(":") for p in text.split(","))}


def number_or_auto(text: str) -> float | str:
    return text if text == "auto" else float(text)


# What parses a flag, by the annotation of its argument.
KINDS: dict[Any, Any] = {bool: bool, int: int, float: float, str: str, float | str: number_or_auto}


def _add_options(
    parser: argparse.ArgumentParser,
    source: Callable[..., Any],
    only: Sequence[str] = (),
    defaults: Recipe | None = None,
) -> None:
    """Add a flag for each keyword argument of ``source``, described by its docstring."""
    for name, parameter in inspect.signature(source).parameters.items():
        flag, default = "--" + name.replace("_", "-"), getattr(defaults, name, parameter.default)
        if parameter.default is None and not only:  # A recipe's sizes follow its variant.
            default = None
        wanted = name in only if only else name not in ("device", "progress")
        if (
            not wanted
            or parameter.kind is not parameter.KEYWORD_ONLY
            or parameter.annotation not in KINDS
        ):
            continue
        described = re.search(rf"^( +){name}: (.*(\n\1 +.*)*)", source.__doc__ or "", re.MULTILINE)
        text = described[2].replace("``", "").replace("%", "%%") if described else ""
        if isinstance(default, bool):
            action = argparse.BooleanOptionalAction if default else "store_true"
            parser.add_argument(flag, action=action, default=default, help=text)
        else:
            text += "" if default is None or isinstance(default, DefaultRate) else f" [{default}]"
            parser.add_argument(flag, type=KINDS[parameter.annotation], default=default, help=text)
