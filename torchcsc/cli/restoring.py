"""The commands that restore: files in, files out."""

from argparse import Namespace
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from torch import Tensor

from torchcsc.cli.comparison import write_comparison
from torchcsc.cli.console import Console
from torchcsc.cli.jobs import Job, check_destination, plan
from torchcsc.cli.masks import read_mask
from torchcsc.cli.preview import make_preview, reusing_command
from torchcsc.cli.processes import (
    among_processes,
    process_group,
    rank_and_count,
    true_in_all,
    under_torchrun,
)
from torchcsc.cli.record import assumptions, found_blur, record_of, summary, write_residual
from torchcsc.cli.settings import fitted_to, settings_for
from torchcsc.files.atomic import remove_abandoned
from torchcsc.files.formats import FORMATS, Format
from torchcsc.files.picture import Picture
from torchcsc.files.reading import read_picture
from torchcsc.files.writing import check_fits, write_picture, write_psf
from torchcsc.models.photo.preparation.psf_size import zoomed
from torchcsc.models.restorer import Estimates
from torchcsc.restoration.settings import Settings
from torchcsc.restoration.stacks import outline, restore_picture

OUTCOMES = {
    "restored": "restored",
    "sharp": "sharp already",
    "not found": "with a blur that was not found",
}


def restore_files(options: Namespace, console: Console) -> None:
    """Do this process's share of the files, going on past those that fail."""
    channels, mask = settings_for(options), read_mask(options)
    (rank, count), jobs = rank_and_count(), plan(options, console.warn)
    with process_group():
        # With too few files to go round, all work on each: on its time points and channels.
        together = under_torchrun() and len(jobs) < count and not options.preview
        share = jobs if together else jobs[rank::count]
        if len(share) < len(jobs):
            (console.say if under_torchrun() else console.warn)(
                f"RANK={rank} and WORLD_SIZE={count} are set, so this process takes {len(share)} "
                f"of the {len(jobs)} files and leaves the rest to others; unset them to do all"
            )
        remove_abandoned(path for job in share for path in job.destinations)
        outcomes: Counter[str] = Counter()
        for number, job in enumerate(share, start=1):
            counter = f"[{number}/{len(share)}] " if len(share) > 1 else ""
            with console.reporting(job.source), console.progress(counter + job.source.name) as bar:
                settings = [x._replace(progress=bar) for x in channels]
                lines, outcome = _run(job, settings, mask, options, together)
                outcomes.update([outcome] if outcome else [])
                for line in lines:
                    console.say(line)
        if len(share) > 1 and outcomes:
            console.say(", ".join(f"{outcomes[x]} {words}" for x, words in OUTCOMES.items()))


def _run(
    job: Job, channels: list[Settings], mask: np.ndarray | None, options: Namespace, together: bool
) -> tuple[list[str], str | None]:
    """Restore one file. Return the lines that say so, and the outcome of a search for its blur."""
    ready = False
    # A run that was killed may have written the output, but not yet the files beside it.
    due = [x for x in job.destinations if not (options.skip_existing and x.is_file())]
    try:
        if not due:
            return [f"{job.source}: skipped, {job.output} exists"], None
        for destination in due:
            check_destination(destination, options.force)
        picture, format = _opened(job, mask, options)
        channels = [fitted_to(picture, settings, options) for settings in channels]
        if not options.preview:
            check_fits(outline(picture, channels[0].blur), format, job.output)
        ready = True
    finally:
        ready = true_in_all(ready) if together else ready
    if not ready:
        raise ValueError("another process cannot work on it")
    history: tuple[str, ...] = ()
    if options.preview:
        preview = make_preview(job, picture, channels[0], mask)
        if job.output in due:
            write_comparison(job.output, preview.panels, options.force, preview.insets)
        estimates, psf = preview.estimates, preview.psf
    else:
        result, parts = restore_picture(
            picture,
            channels,
            None if mask is None else mask[..., None],
            inpainting=options.command == "inpaint",
            floats=options.float,
            distribute=among_processes if together else None,
        )
        if together and rank_and_count()[0]:
            return [], None
        estimates = summary([x for _, x in parts])
        history, psf = record_of(estimates, options), None
        result = replace(result, history=history)
        if job.output in due:
            write_picture(job.output, result, format, overwrite=options.force)
        if job.residual in due and estimates.residual is not None:
            write_residual(job.residual, result, parts, options.force)
        if job.comparison in due:
            _write_before_and_after(job.comparison, picture, result, estimates, options.force)
    if job.psf in due:
        psf = _psf_used(channels[0].blur, estimates) if psf is None else psf
        write_psf(job.psf, psf, options.force)
    said = ", ".join(history or assumptions(estimates, options))
    outcome = found.outcome if (found := found_blur(estimates)) else None
    lines = [f"{job.source} -> {', '.join(map(str, due))}" + f" ({said})" * bool(said)]
    if options.preview and outcome in (None, "restored"):
        lines.append(reusing_command(job, estimates, options))
    elif options.preview and len(preview.panels) > 1:
        lines.append(f"the sheet shows {', '.join(list(preview.panels)[1:])}")
    return lines, outcome


def _psf_used(given: Any, estimates: Estimates) -> Tensor:
    if found := found_blur(estimates):
        return found.psf
    psf, zoom = cast(Tensor, given), estimates.zoom
    if zoom is None or zoom.mean() == 1:
        return psf
    return zoomed(psf[None, None], zoom.mean().to(psf).view(1, 1))[0, 0].relu()


def _write_before_and_after(
    path: Path, picture: Picture, result: Picture, estimates: Estimates, overwrite: bool
) -> None:
    middle = len(result.colour) // 2
    before, after = picture.colour[middle], result.colour[middle]
    zoom = len(after) // len(before)
    before = np.broadcast_to(before.repeat(zoom, 0).repeat(zoom, 1), after.shape)
    insets = {"after": found.psf.numpy()} if (found := found_blur(estimates)) else {}
    write_comparison(path, {"before": before, "after": after}, overwrite, insets)


def _opened(job: Job, mask: np.ndarray | None, options: Namespace) -> tuple[Picture, Format]:
    picture = read_picture(job.source, max_pixels=options.max_pixels)
    # The command that a preview prints writes the input's format.
    format = job.format if job.format and not options.preview else FORMATS[picture.format]
    if options.float and (format.bits or picture.alpha is not None):
        raise ValueError("--float needs TIFF, FITS or .npy output, and an image without alpha")
    height, width = picture.colour.shape[1:3]
    if mask is not None and mask.shape != (height, width):
        raise ValueError(
            f"it is {width}×{height} but the mask {options.mask} is {mask.shape[1]}×{mask.shape[0]}"
        )
    return picture, format
