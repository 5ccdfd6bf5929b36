"""Planning which input is written to which output, before any work is done."""

import glob
import os
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from torchcsc.files.atomic import check_writable
from torchcsc.files.formats import FORMATS, SUFFIXES, Format, format_to_write, suffix_of
from torchcsc.files.source import sniff


class Job(NamedTuple):
    source: Path
    output: Path
    format: Format | None  # None: that of the source
    comparison: Path | None
    psf: Path | None
    residual: Path | None = None

    @property
    def destinations(self) -> list[Path]:
        return list(filter(None, (self.output, self.comparison, self.psf, self.residual)))


def plan(options: Namespace, warn: Callable[[str], None]) -> list[Job]:
    """Return the jobs that the options ask for, in an order that all processes agree on."""
    inputs = [Path(name) for pattern in options.inputs for name in _expanded(pattern)]
    output = Path(options.output)
    compare, psf = (Path(name) if name else None for name in (options.compare, options.save_psf))
    residual = Path(options.residual) if options.residual else None
    named = (options.psf, options.psf_grid, *(options.channel_psf or ()), options.mask)
    named += (options.region, options.psf_region)
    side_files = [Path(path) for path in named if isinstance(path, str | Path)]
    many = len(inputs) > 1 or inputs[0].is_dir()
    if many or output.is_dir() or options.output.endswith(("/", os.sep)):
        _check_folder("-o", options.output)
        _check_folder("--compare", options.compare)
        _check_folder("--save-psf", options.save_psf)
        _check_folder("--residual", options.residual)
        sources = _sources(inputs, side_files, warn)
        suffix = options.format or ("png" if options.preview else None)
        jobs = [_into_folder(source, output, suffix, compare, psf) for source in sources]
        if residual:
            jobs = [job._replace(residual=residual / _residual_name(job.output)) for job in jobs]
    else:
        format = format_to_write(output)
        if options.format and SUFFIXES[f".{options.format}"] != format:
            raise ValueError(f"--format {options.format} contradicts the name {output}")
        for path in filter(None, (compare, psf)):
            format_to_write(path)
        if psf and format_to_write(psf).bits == 8:
            raise ValueError(f"{psf} would hold the PSF too coarsely; use .png, .tif or .npy")
        if residual and format_to_write(residual).bits:
            raise ValueError(
                f"{residual} cannot hold the residual's floats; use .fits, .tif or .npy"
            )
        jobs = [Job(inputs[0], output, format, compare, psf, residual)]
    if options.preview:  # The command that it prints needs the PSF in a file.
        jobs = [job._replace(psf=job.psf or Path(f"{job.output}.psf.png")) for job in jobs]
    _check_clashes(jobs, side_files, options.force, in_place=not options.preview)
    if jobs[0].output != output:
        for folder in filter(None, (output, compare, psf, residual)):
            folder.mkdir(parents=True, exist_ok=True)
            check_writable(folder / ".torchcsc")
    return jobs


def check_destination(path: Path, force: bool) -> None:
    try:
        check_writable(path, overwrite=force)
    except FileExistsError as error:
        raise FileExistsError(f"{error}; --force overwrites it") from None


def _expanded(name: str) -> list[str]:
    """Expand a pattern such as ``*.jpg``, which the shells of Windows leave to the program."""
    matches = [] if os.path.lexists(name) else glob.glob(name.replace("[", "[[]"))
    return sorted(matches) or [name]


def _check_folder(flag: str, name: str | None) -> None:
    if name is None or os.path.isdir(name):
        return
    named_as_image = suffix_of(Path(name)) in SUFFIXES and not name.endswith(("/", os.sep))
    if os.path.lexists(name) or named_as_image:
        raise ValueError(f"{flag} must be a folder when the output is one, but {name} names a file")


def _sources(inputs: list[Path], excluded: list[Path], warn: Callable[[str], None]) -> list[Path]:
    """List the named files and the images in the named folders, each once, without ``excluded``."""
    sources: list[Path] = []
    not_inputs = set(map(_identity, excluded))
    for path in inputs:
        if not path.is_dir():
            sources.append(path)
            continue
        entries = [
            entry
            for entry in sorted(path.iterdir())
            if not entry.name.startswith(".") and _identity(entry) not in not_inputs
        ]
        images = {entry: None for entry in entries if _is_image(entry)}
        others = [entry.name for entry in entries if entry not in images]
        if others and images:
            listed = ", ".join(others[:3]) + (f" and {len(others) - 3} more" * (len(others) > 3))
            warn(f"{path}: passing over what is not a supported image: {listed}")
        elif not images and len(inputs) > 1:
            warn(f"{path}: there are no images in it")
        sources += images
    if not sources:
        raise ValueError(
            f"there are no images ({', '.join(FORMATS)}) in {', '.join(map(str, inputs))}; "
            "subfolders are not searched"
        )
    return list({(_identity(source), source.name): source for source in sources}.values())


def _is_image(path: Path) -> bool:
    """Go by the suffix as well as the content, so that a damaged image is reported, not skipped."""
    if suffix_of(path) in SUFFIXES:
        return not path.is_dir()
    if not (path.is_file() and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as file:
        return sniff(file) in FORMATS


def _into_folder(
    source: Path, folder: Path, suffix: str | None, compare: Path | None, psf: Path | None
) -> Job:
    stem = source.name[: len(source.name) - len(suffix_of(source))]
    name = f"{stem}.{suffix}" if suffix else source.name
    comparison = compare / f"{name}.compare.png" if compare else None
    format = SUFFIXES[f".{suffix}"] if suffix else None
    return Job(source, folder / name, format, comparison, psf / f"{name}.psf.png" if psf else None)


def _residual_name(output: Path) -> str:
    format = SUFFIXES.get(suffix_of(output))
    return f"{output.name}.residual{suffix_of(output) if format and not format.bits else '.tif'}"


def _check_clashes(jobs: list[Job], side_files: list[Path], force: bool, in_place: bool) -> None:
    read = {_identity(path) for path in (*side_files, *(job.source for job in jobs))}
    written: dict[str, Job] = {}
    for job in jobs:
        for destination in job.destinations:
            identity = _identity(destination)
            if written.get(identity) is job:
                raise ValueError(f"two of the options for outputs both name {destination}")
            if identity in written:
                raise ValueError(
                    f"{written[identity].source} and {job.source} would both be written to "
                    f"{destination}; restore them into separate folders"
                )
            written[identity] = job
            if identity not in read or not destination.exists():
                continue
            if not in_place or destination != job.output or identity != _identity(job.source):
                raise ValueError(f"{destination} is an input too; choose another output")
            if not force:
                raise ValueError(f"{destination} is the input itself; --force overwrites it")


def _identity(path: Path) -> str:
    """Return a key that is equal for two names of one file, whether or not it exists yet."""
    real = os.path.realpath(path)
    return real.casefold() if sys.platform in ("darwin", "win32") else real
