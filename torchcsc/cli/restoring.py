"""``deblur``, ``denoise`` and ``inpaint``: files in, files out."""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchcsc.cli.comparison import write_comparison
from torchcsc.cli.console import Console
from torchcsc.cli.jobs import Job, check_destination, plan
from torchcsc.cli.processes import choose_device, finishing_together, rank_and_count
from torchcsc.deblur.arrays import ArrayDeblur
from torchcsc.deblur.blind.estimate import Search
from torchcsc.deblur.pipeline import Restored
from torchcsc.deblur.planes import Hints
from torchcsc.deblur.tiles import Progress
from torchcsc.files.formats import FORMATS, format_to_write
from torchcsc.files.picture import Picture
from torchcsc.files.psf import read_psf
from torchcsc.files.reading import read_picture
from torchcsc.files.writing import check_fits, write_image, write_picture


def restore_files(options: Namespace, console: Console) -> None:
    """Do this process's share of the files, going on past those that fail."""
    psf = options.psf
    if isinstance(psf, Path):
        psf = read_psf(psf, max_side=options.max_psf_side, max_text_bytes=options.max_text_bytes)
    if isinstance(psf, Search):
        psf = psf._replace(region=options.psf_region)
    elif options.psf_region:
        raise ValueError("--psf-region is where the blur is estimated, but --psf gives the blur")
    mask = _read_mask(options)
    hints = Hints(None, options.linear_light, options.mask_clipped, options.strength)
    device = choose_device(options.device)
    deblur = ArrayDeblur(psf, options.noise, hints, options.model, device, options.memory)
    rank, count = rank_and_count()
    jobs = plan(options, console.warn)[rank::count]
    with finishing_together():
        for number, job in enumerate(jobs, start=1):
            with console.reporting(job.source):
                if options.skip_existing and job.output.is_file():
                    console.say(f"{job.source}: skipped, {job.output} exists")
                    continue
                counter = f"[{number}/{len(jobs)}] " if len(jobs) > 1 else ""
                with console.progress(counter + job.source.name) as progress:
                    said = _run(job, deblur, mask, options, progress)
                console.say(f"{job.source} -> {', '.join(map(str, job.destinations))}{said}")


def _run(
    job: Job, deblur: ArrayDeblur, mask: np.ndarray | None, options: Namespace, progress: Progress
) -> str:
    """Restore one file, and return what was assumed, as the end of a line."""
    for destination in job.destinations:
        check_destination(destination, options.force)
    picture = read_picture(job.source, max_pixels=options.max_pixels)
    format = job.format or FORMATS[picture.format]
    check_fits(picture, format, job.output)
    height, width = picture.colour.shape[1:3]
    if mask is not None and mask.shape != (height, width):
        raise ValueError(
            f"it is {width}×{height} but the mask {options.mask} is {mask.shape[1]}×{mask.shape[0]}"
        )
    restored, how = _restore_pages(picture, deblur, mask, progress)
    if options.command == "inpaint" and not options.noise and mask is not None:
        np.copyto(restored, picture.colour, where=mask[..., None] & ~np.isnan(picture.colour))
    write_picture(job.output, replace(picture, colour=restored), format, overwrite=options.force)
    if job.psf:
        psf = deblur.psf if how.found is None else how.found.psf
        depth = format_to_write(job.psf).bits
        write_image(
            job.psf, psf / psf.max() if depth else psf, bit_depth=depth, overwrite=options.force
        )
    if job.comparison:
        middle, labels = len(restored) // 2, ("before", "after")
        before, after = picture.colour[middle], restored[middle]
        inset = None if how.found is None else how.found.psf.cpu().numpy()
        write_comparison(job.comparison, before, after, labels, options.force, inset)
    said = ", ".join(_assumptions(how, picture.white, deblur))
    return f" ({said})" if said else ""


def _assumptions(how: Restored, white: int, deblur: ArrayDeblur) -> Iterator[str]:
    blurred = deblur.psf is not None
    if how.found is not None:
        height, width = how.found.psf.shape
        blurred = height * width > 1
        shape = how.found.name or f"a blur of {width}×{height} pixels"
        yield f"found {shape if blurred else 'no blur'}"
    if how.assumed is not None:
        level = float(how.assumed.noise.mean()) / white
        yield f"estimated noise {level:.2g}" if deblur.noise is None else f"noise {deblur.noise:g}"
        if blurred:
            yield "linear light" if how.assumed.linear_light.any() else "no linear light"


def _restore_pages(
    picture: Picture, deblur: ArrayDeblur, mask: np.ndarray | None, progress: Progress
) -> tuple[np.ndarray, Restored]:
    """Every page, and how the middle one was restored."""
    pages, assumed = len(picture.colour), []
    restored = np.empty(picture.colour.shape, picture.colour.dtype)
    for index, page in enumerate(picture.colour):

        def advance(fraction: float, done: int = index) -> None:
            progress((done + fraction) / pages)

        try:
            restored[index], found = deblur(page, picture.white, mask, advance)
        except ValueError as error:
            if pages == 1:
                raise
            raise ValueError(f"page {index + 1}: {error}") from error
        assumed.append(found)
    return restored, assumed[pages // 2]


def _read_mask(options: Namespace) -> np.ndarray | None:
    """True where pixels are observed."""
    path = options.mask
    if path is None:
        if options.invert_mask:
            raise ValueError("--invert-mask needs --mask")
        return None
    picture = read_picture(path, max_pixels=options.max_pixels)
    if len(picture.colour) > 1:
        raise ValueError(f"{path}: the mask has {len(picture.colour)} pages; expected one")
    if picture.alpha is not None and picture.alpha.min() != picture.alpha.max():
        raise ValueError(f"{path}: the mask has transparent parts; flatten it to black and white")
    levels = picture.colour[0].max(axis=-1)
    if not (np.isfinite(levels) & (levels >= 0)).all():
        raise ValueError(f"{path}: the mask has negative, infinite or NaN values")
    # Half its own peak serves masks of 0 and 1, of 0 and 255, and those that JPEG has smudged.
    observed = (levels > levels.max() / 2) != options.invert_mask
    meaning = "black marks missing pixels, or white with --invert-mask"
    if not observed.any():
        raise ValueError(f"{path}: the mask leaves no pixel observed; {meaning}")
    if observed.all():
        warnings.warn(f"{path}: the mask marks no pixel as missing; {meaning}", stacklevel=1)
    elif (missing := 1 - observed.mean()) > 0.75:
        warnings.warn(f"{path}: the mask marks {missing:.0%} as missing; {meaning}", stacklevel=1)
    return observed
