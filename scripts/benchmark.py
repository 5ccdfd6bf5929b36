"""Measure torchcsc against its peers, side by side, and print Markdown tables.

Needs the benchmark extra: pip install -e ".[benchmark]". docs/performance.md explains the method.
"""

import argparse
import sys
import time
from pathlib import Path

import torch
from benchmarks import (
    automatic,
    calls,
    choice,
    convergence,
    deblur,
    device,
    fista,
    ista,
    iteration,
    learning,
    network,
    report,
    shapes,
    training,
)
from benchmarks.setting import Setting

SECTIONS = {
    "paper": iteration.paper,
    "calls": calls.run,
    "limits": iteration.limits,
    "convergence": convergence.run,
    "shapes": shapes.run,
    "training": training.modes,
    "literal": training.against_literal,
    "fista": fista.run,
    "learning": learning.run,
    "network": network.run,
    "first": network.first_layer,
    "ista": ista.run,
    "automatic": automatic.run,
    "depthwise": network.depthwise,
    "choice": choice.run,
    "deblur": deblur.against_others,
    "waiting": deblur.against_richardson_lucy,
    "large": deblur.at_large_sizes,
    "device": device.run,
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}; default: all"
    )
    parser.add_argument(
        "--image", type=Path, help="a photograph, cropped or mirrored to 512×512; default: camera"
    )
    parser.add_argument(
        "--threads", type=int, default=torch.get_num_threads(), help="default: %(default)s"
    )
    parser.add_argument("--device", help="such as cuda or mps; adds the section that times it")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, whose times mean nothing")
    arguments = parser.parse_args()
    for name in arguments.sections:
        if name not in SECTIONS:
            parser.error(f"unknown section {name!r}; expected any of {', '.join(SECTIONS)}")
    if arguments.image is not None and not arguments.image.is_file():
        parser.error(f"--image: there is no file {arguments.image}")
    if arguments.threads < 1:
        parser.error(f"--threads must be at least 1, got {arguments.threads}")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    setting = Setting(
        arguments.quick, arguments.image, arguments.threads, arguments.device or "cpu"
    )
    torch.set_num_threads(setting.threads)
    print(report.machine(setting), flush=True)
    for name in arguments.sections or [x for x in SECTIONS if x != "device" or arguments.device]:
        start = time.perf_counter()
        print(f"\n{SECTIONS[name](setting)}", flush=True)
        print(f"{name} took {time.perf_counter() - start:.0f} s", file=sys.stderr)


if __name__ == "__main__":
    main()
