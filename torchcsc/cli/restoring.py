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
from torchcsc.cli.preview import reusing_command, write_preview
from torchcsc.cli.processes import Team, joined, rank_and_count, under_torchrun
from torchcsc.cli.proportions import check_detector
from torchcsc.cli.record import assumptions, record_of, write_residual
from torchcsc.cli.reshaping import ReshapingDeblur
from torchcsc.cli.settings import deblur_for
from torchcsc.cli.stacks import StackDeblur
from torchcsc.files.atomic import remove_abandoned
from torchcsc.files.formats import FORMATS, Format
from torchcsc.files.picture import Picture
from torchcsc.files.reading import read_picture
from torchcsc.files.writing import check_fits, write_picture, write_psf
from torchcsc.models.photo.psf_size import zoomed
from torchcsc.progress import Progress
from torchcsc.restoration.deblur import Restored
from torchcsc.restoration.samples import ArrayDeblur

OUTCOMES = {
    "restored": "restored",
    "sharp": "sharp already",
    "not found": "with a blur that was not found",
}


def restore_files(options: Namespace, console: Console) -> None:
    """Do this process's share of the files, going on past those that fail."""
    deblur, (rank, count), jobs = deblur_for(options), rank_and_count(), plan(options, console.warn)
    with joined() as team:
        # With too few files to go round, all work on each: on its time points and channels.
        team = team if len(jobs) < count and isinstance(deblur, StackDeblur) else None
        team = None if options.residual or options.preview else team
        share = jobs if team else jobs[rank::count]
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
                lines, outcome = _run(job, deblur, options, bar, team)
                outcomes.update([outcome] if outcome else [])
                for line in lines:
                    console.say(line)
        if len(share) > 1 and outcomes:
            console.say(", ".join(f"{outcomes[x]} {words}" for x, words in OUTCOMES.items()))


def _run(
    job: Job,
    deblur: StackDeblur | ReshapingDeblur,
    options: Namespace,
    progress: Progress,
    team: Team | None,
) -> tuple[list[str], str | None]:
    """Restore one file. Return the lines that say so, and the outcome of a search for its blur."""
    ready = False
    try:
        if options.skip_existing and job.output.is_file():
            return [f"{job.source}: skipped, {job.output} exists"], None
        picture, format = _opened(job, deblur, options)
        ready = True
    finally:
        ready = team.agree(f"ready/{job.output}", ready) if team else ready
    if not ready:
        raise ValueError("another process cannot work on it")
    history: tuple[str, ...] = ()
    if options.preview and isinstance(deblur, StackDeblur):
        given = cast(ArrayDeblur, deblur.channels[0]), deblur.build, deblur.mask
        how = write_preview(job, picture, *given, options, progress)
    else:
        result, how = deblur(picture, progress, team, str(job.output))
        if team and team.rank:
            return [], None
        history = record_of(how, options)
        result = replace(result, history=history)
        write_picture(job.output, result, format, overwrite=options.force)
        if job.residual and how.estimates.residual is not None:
            write_residual(job.residual, result, how.estimates.residual, options.force)
        if job.comparison:
            _write_before_and_after(job.comparison, picture, result, how, options.force)
    if job.psf and isinstance(deblur, StackDeblur):
        write_psf(job.psf, _psf_to_save(deblur.psfs[0], how, options), options.force)
    said = ", ".join(history or assumptions(how, options))
    outcome = None if how.found is None else how.found.outcome
    lines = [f"{job.source} -> {', '.join(map(str, job.destinations))}" + f" ({said})" * bool(said)]
    if options.preview and outcome in (None, "restored"):
        lines.append(reusing_command(job, how, options))
    return lines, outcome


def _psf_to_save(given: Any, how: Restored, options: Namespace) -> Tensor:
    """Return the PSF that was used. After a preview, its size is yet to be fitted to the whole."""
    if how.found is not None:
        return how.found.psf
    psf, zoom = cast(Tensor, given), how.estimates.zoom
    if options.preview or zoom is None or zoom.mean() == 1:
        return psf
    return zoomed(psf[None, None], zoom.mean().to(psf).view(1, 1))[0, 0].relu()


def _write_before_and_after(
    path: Path, picture: Picture, result: Picture, how: Restored, overwrite: bool
) -> None:
    middle = len(result.colour) // 2
    before, after = picture.colour[middle], result.colour[middle]
    zoom = len(after) // len(before)
    before = np.broadcast_to(before.repeat(zoom, 0).repeat(zoom, 1), after.shape)
    inset = None if how.found is None else how.found.psf.cpu().numpy()
    write_comparison(path, {"before": before, "after": after}, overwrite, inset)


def _opened(
    job: Job, deblur: StackDeblur | ReshapingDeblur, options: Namespace
) -> tuple[Picture, Format]:
    for destination in job.destinations:
        check_destination(destination, options.force)
    picture, mask = read_picture(job.source, max_pixels=options.max_pixels), deblur.mask
    format = job.format or FORMATS[picture.format]
    if options.float and (format.bits or picture.alpha is not None):
        raise ValueError("--float needs TIFF, FITS or .npy output, and an image without alpha")
    height, width = picture.colour.shape[1:3]
    if mask is not None and mask.shape != (height, width):
        raise ValueError(
            f"it is {width}×{height} but the mask {options.mask} is {mask.shape[1]}×{mask.shape[0]}"
        )
    check_detector(options, picture)
    result = deblur.outline(picture) if isinstance(deblur, ReshapingDeblur) else picture
    if not options.preview:
        check_fits(result, format, job.output)
    return picture, format
