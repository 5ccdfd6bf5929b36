"""What is said of how a picture was restored. For photon counts it is stored as well."""

import argparse
import importlib.metadata
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from torch import Tensor

from torchcsc.files.formats import format_to_write
from torchcsc.files.picture import Picture
from torchcsc.files.writing import write_picture
from torchcsc.restoration.deblur import Restored

MOST_LISTED = 4  # values, as of channels; more are given as a range


def record_of(how: Restored, options: argparse.Namespace) -> tuple[str, ...]:
    """Return the record's entries, of which a model for photographs has none."""
    if how.estimates.flux is None:
        return ()
    model = "photons" if options.model == "auto" else Path(options.model).name
    version = importlib.metadata.version("torchcsc")
    return (f"torchcsc {version}", f"model {model}", *_blur(how, options), *_figures(how, options))


def assumptions(how: Restored, options: argparse.Namespace) -> Iterator[str]:
    """Yield what was found and assumed of a photograph."""
    blurred = options.command == "deblur"
    if how.found is not None:
        height, width = how.found.psf.shape
        blurred = how.found.outcome == "restored"
        if blurred:
            yield f"found {how.found.name or f'a blur of {width}×{height} pixels'}"
            if how.found.psf_grid is not None:
                yield "varying over the frame"
            if how.found.confidence is not None:
                yield f"{min(how.found.confidence, 0.99):.0%} sure that this is better"
        else:
            yield (
                "sharp already"
                if how.found.outcome == "sharp"
                else "blur not found, left as it was"
            )
    noise, linear_light, _, zoom, kept, *_ = how.estimates
    if zoom is not None and (change := float(zoom.mean()) - 1):
        yield f"the PSF {abs(change):.0%} {'larger' if change > 0 else 'smaller'}"
    if noise is not None:
        level = float(noise.mean())
        yield (
            f"estimated noise {level:.2g}" if options.noise is None else f"noise {options.noise:g}"
        )
    if blurred and linear_light is not None:
        yield "linear light" if linear_light.any() else "no linear light"
    if kept is not None and (share := float(kept.mean())) >= 0.005:
        yield f"{share:.0%} kept as it was"


def write_residual(path: Path, result: Picture, residual: Tensor, overwrite: bool) -> None:
    """Write the residual as floats, with the axes, coordinates and record of the result."""
    picture = replace(
        result,
        colour=residual.numpy(),
        alpha=None,
        bits=None,
        no_data=None,
        valid=None,
        history=(*result.history, "residual in standard deviations"),
    )
    write_picture(path, picture, format_to_write(path), overwrite=overwrite)


def _blur(how: Restored, options: argparse.Namespace) -> Iterator[str]:
    if how.found is not None:
        size = "x".join(map(str, reversed(how.found.psf.shape)))
        yield f"PSF {how.found.name or f'estimated on {size} pixels'}"
    else:
        yield f"PSF {' and '.join(_typed_psfs(options.typed)) or 'none'}"
    if options.strength != 1:
        yield f"strength {options.strength:g}"


def _typed_psfs(arguments: Sequence[str]) -> list[str]:
    """Return the PSFs as they were typed, but without folders. The options hold them parsed."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--psf", "--psf-grid", nargs=1, default=[])
    parser.add_argument("--channel-psf", action="append", dest="psf")
    return [Path(text).name for text in parser.parse_known_args(arguments)[0].psf]


def _figures(how: Restored, options: argparse.Namespace) -> Iterator[str]:
    for name in ("gain", "offset", "read_noise"):
        label, given = name.replace("_", " "), getattr(options, name)
        if given is None or (name == "read_noise" and options.noise is not None):
            yield f"estimated {label} {_listed(getattr(how.estimates, name), '.4g')}"
        else:
            yield f"{label} {given:g}"
    assert how.estimates.flux is not None
    yield f"flux ratio {_listed(how.estimates.flux, '.3f')}"


def _listed(values: Tensor, style: str) -> str:
    numbers: np.ndarray = values.cpu().numpy()
    if len(numbers) > MOST_LISTED:
        return f"{numbers.min():{style}} to {numbers.max():{style}}"
    return " / ".join(f"{number:{style}}" for number in numbers)
