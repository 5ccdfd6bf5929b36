"""``demo``: blur a photograph, compress it, restore it, and show both."""

import io
import itertools
import os
from argparse import Namespace
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from torchcsc.cli.comparison import write_comparison
from torchcsc.cli.console import Console
from torchcsc.cli.jobs import check_destination
from torchcsc.cli.processes import choose_device
from torchcsc.files.formats import format_to_write
from torchcsc.files.samples import rescale
from torchcsc.psf.builders import motion_psf
from torchcsc.restoration.arrays import restore

_LENGTH, _ANGLE, _NOISE, _QUALITY = 15, 30, 0.005, 90


def run_demo(options: Namespace, console: Console) -> None:
    output = Path(options.output) if options.output else _default_output(options.force)
    check_destination(output, options.force)
    format_to_write(output)
    device = choose_device(options.device)
    psf = motion_psf(_LENGTH, _ANGLE)
    sharp, blurred = _observe(_photograph(), psf)
    with console.progress("restoring") as progress:
        restored = restore(
            blurred,
            psf,
            model=options.model,
            device=device,
            memory=options.memory,
            progress=progress,
        )
    before, after = (f"PSNR {_psnr(image, sharp):.2f} dB" for image in (blurred, restored))
    labels = f"blurred, {before}", f"restored, {after}"
    write_comparison(output, dict(zip(labels, (blurred, restored), strict=True)), options.force, {})
    console.say(f"Eileen Collins (NASA), blurred by motion:{_LENGTH},{_ANGLE}, as a noisy JPEG")
    console.say(f"before: {before}")
    console.say(f"after:  {after}")
    console.say(f"wrote {output}")


def _default_output(force: bool) -> Path:
    names = itertools.chain(["demo.png"], (f"demo-{number}.png" for number in itertools.count(2)))
    return Path(next(name for name in names if force or not os.path.lexists(name)))


def _photograph() -> np.ndarray:
    """Return a NASA portrait, in the public domain, that is part of scikit-image's wheel."""
    from skimage.data import astronaut

    return astronaut()


def _observe(photograph: np.ndarray, psf: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return the sharp 8-bit crop and its noisy JPEG, blurred with what lies beyond the frame."""
    planes = torch.tensor(photograph).permute(2, 0, 1)[:, None] / 255
    blurred = torch.conv2d(planes, psf.flip(0, 1)[None, None])[:, 0].permute(1, 2, 0).numpy()
    noisy = blurred + np.random.default_rng(0).normal(0, _NOISE, blurred.shape)
    top, left = ((size - 1) // 2 for size in psf.shape)
    sharp = photograph[top : top + blurred.shape[0], left : left + blurred.shape[1]]
    file = io.BytesIO()
    Image.fromarray(rescale(noisy, 1, np.uint8)).save(file, "JPEG", quality=_QUALITY)
    return sharp, np.asarray(Image.open(file))


def _psnr(image: np.ndarray, reference: np.ndarray) -> float:
    return float(10 * np.log10(255**2 / np.mean((image.astype(np.float64) - reference) ** 2)))
