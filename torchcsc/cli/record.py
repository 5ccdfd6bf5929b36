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
from torchcsc.models.restorer import BlurEstimate, Estimates, joined
from torchcsc.restoration.stacks import Part

MOST_LISTED = 4  # values, as of channels; more are given as a range


def summary(parts: list[Estimates]) -> Estimates:
    """Return the middle part's estimates, but with the detector's figures of all parts."""
    if not parts:
        return Estimates()
    whole = joined([part._replace(residual=None) for part in parts])
    figures = {name: getattr(whole, name) for name in ("gain", "offset", "read_noise", "flux")}
    return parts[len(parts) // 2]._replace(**figures)


def found_blur(estimates: Estimates) -> BlurEstimate | None:
    return estimates.blurs[-1] if estimates.blurs else None


def record_of(estimates: Estimates, options: argparse.Namespace) -> tuple[str, ...]:
    """Return the record's entries, of which a model for photographs has none."""
    if estimates.flux is None:
        return ()
    model = "photons" if options.model == "auto" else Path(options.model).name
    version = importlib.metadata.version("torchcsc")
    return (
        f"torchcsc {version}",
        f"model {model}",
        *_blur(estimates, options),
        *_figures(estimates, options),
    )


def assumptions(estimates: Estimates, options: argparse.Namespace) -> Iterator[str]:
    """Yield what was found and assumed of a photograph."""
    blurred = options.command == "deblur"
    if found := found_blur(estimates):
        height, width = found.psf.shape
        blurred = found.outcome == "restored"
        if blurred:
            yield f"found {found.name or f'a blur of {width}×{height} pixels'}"
            if found.psf_grid is not None:
                yield "varying over the frame"
            if found.confidence is not None:
                yield f"{min(found.confidence, 0.99):.0%} sure that this is better"
        else:
            sharp = "sharp already" if found.advice is None else "sharp but for a part"
            yield sharp if found.outcome == "sharp" else "blur not found, left as it was"
    noise, linear_light, _, zoom, kept, *_ = estimates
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


def write_residual(
    path: Path, result: Picture, parts: list[tuple[Part, Estimates]], overwrite: bool
) -> None:
    """Write the residual as floats, with the result's metadata. It is NaN in blank parts."""
    residual = np.full(result.colour.shape, np.nan, np.float32)
    for part, estimates in parts:
        if estimates.residual is not None:
            residual[part.pages, ..., part.samples] = estimates.residual.movedim(0, -1).numpy()
    picture = replace(
        result,
        colour=residual,
        alpha=None,
        bits=None,
        no_data=None,
        valid=None,
        history=(*result.history, "residual in standard deviations"),
    )
    write_picture(path, picture, format_to_write(path), overwrite=overwrite)


def _blur(estimates: Estimates, options: argparse.Namespace) -> Iterator[str]:
    if found := found_blur(estimates):
        size = "x".join(map(str, reversed(found.psf.shape)))
        yield f"PSF {found.name or f'estimated on {size} pixels'}"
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


def _figures(estimates: Estimates, options: argparse.Namespace) -> Iterator[str]:
    for name in ("gain", "offset", "read_noise"):
        label, given = name.replace("_", " "), getattr(options, name)
        if given is None or (name == "read_noise" and options.noise is not None):
            yield f"estimated {label} {_listed(getattr(estimates, name), '.4g')}"
        else:
            yield f"{label} {given:g}"
    assert estimates.flux is not None
    yield f"flux ratio {_listed(estimates.flux, '.3f')}"


def _listed(values: Tensor, style: str) -> str:
    numbers: np.ndarray = values.cpu().numpy()
    if len(numbers) > MOST_LISTED:
        return f"{numbers.min():{style}} to {numbers.max():{style}}"
    return " / ".join(f"{number:{style}}" for number in numbers)
