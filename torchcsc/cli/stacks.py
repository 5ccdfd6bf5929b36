"""The parts of a file that are restored one by one: its time points, channels, pages or volumes."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsc.cli.mosaics import MosaicDeblur
from torchcsc.cli.processes import Team
from torchcsc.cli.stars import StarDeblur, Stars
from torchcsc.files.picture import UNKNOWN, Picture
from torchcsc.progress import Progress, progress_within
from torchcsc.restoration.deblur import Restored
from torchcsc.restoration.samples import ArrayDeblur

_AXES = {"C": "channels", "T": "time points", "R": "positions", UNKNOWN: "of unknown arrangement"}
_FIGURES = ("gain", "offset", "read_noise", "flux")

PartDeblur = ArrayDeblur | MosaicDeblur | StarDeblur


class Part(NamedTuple):
    place: tuple  # the index that gives ``(*size, channels)``
    page: int  # its first
    channel: int


class StackDeblur:
    """Restores every part of a picture, with one PSF for all channels or one for each."""

    def __init__(
        self,
        build: Callable[..., ArrayDeblur],
        psfs: list[Any],
        mask: np.ndarray | None,
        inpainting: bool,
        floats: bool,
    ) -> None:
        self.build, self.psfs = partial(_deblur_for, build), psfs
        self.channels = list(map(self.build, psfs))
        # What stars give is known only later. Building one checks the other settings now.
        known = next((x for x in self.channels if isinstance(x, ArrayDeblur)), None) or build(None)
        self.ndim, self.denoising = known.ndim, bool(known.relative_noise)
        self.region = known.region
        self.mask, self.inpainting, self.floats = mask, inpainting, floats

    def __call__(
        self, picture: Picture, progress: Progress, team: Team | None, name: str
    ) -> tuple[Picture, Restored]:
        """Return the picture, whole in a team's first process, and what was estimated.

        That is a middle part's, but the figures of photon counts are those of all parts, and their
        residual has the shape of the picture's samples.
        """
        beads = all(isinstance(x, Stars) and not x.moffat for x in self.psfs) and _has_depth(
            picture
        )
        parts = list(_parts(picture, 3 if beads else self.ndim, len(self.psfs) > 1))
        if len(self.psfs) not in (1, count := max(part.channel for part in parts) + 1):
            raise ValueError(f"it has {count} channels, but {len(self.psfs)} PSFs are given")
        channels: Sequence[PartDeblur] = self.channels
        if picture.bayer:
            period = math.isqrt(len(picture.bayer))
            channels = [MosaicDeblur(self.build, psf, period, self.region) for psf in self.psfs]
        dtype = picture.colour.dtype
        dtype = np.promote_types(dtype, np.float32) if self.floats else dtype
        restored, hows = np.empty(picture.colour.shape, dtype), []
        share = parts[team.rank :: team.count] if team else parts
        try:
            for number, part in enumerate(share):
                within = progress_within(progress, number / len(share), (number + 1) / len(share))
                deblur = channels[part.channel % len(channels)]
                restored[part.place], how = self._restore(deblur, picture, part, dtype, within)
                hows.append(how)
        finally:  # The first process waits for an answer, and an empty one means failure.
            if team and team.rank:
                done = share if len(hows) == len(share) else []
                content = b"".join(restored[part.place].tobytes() for part in done)
                team.send(f"{name}/{team.rank}", content)
        figures = [_figures(how) for how in hows]
        if team and team.rank:
            team.send(f"{name}/figures/{team.rank}", json.dumps(figures).encode())
        elif team:
            _gather(restored, parts, team, name)
            figures = _gathered_figures(figures, len(parts), team, name)
        valid = picture.valid
        if valid is not None and self.mask is not None and self.inpainting:
            valid = valid | ~self.mask[..., None]
        bits = None if self.floats else picture.bits
        known = [how for how in hows if how is not None] or [Restored(torch.empty(0))]
        how = known[len(known) // 2]
        if rows := [row for part in figures for row in part]:
            columns = dict(zip(_FIGURES, torch.tensor(rows).T, strict=True))
            residual = _residual(picture, share, hows)
            how = how._replace(estimates=how.estimates._replace(**columns, residual=residual))
        return replace(picture, colour=restored, valid=valid, bits=bits), how

    def _restore(
        self,
        deblur: PartDeblur,
        picture: Picture,
        part: Part,
        dtype: np.dtype,
        progress: Progress | None,
    ) -> tuple[np.ndarray, Restored | None]:
        """Restore one part. What the file marks as missing stays so, unless it is inpainted."""
        samples, blank = picture.colour[part.place], picture.blank(part.place)
        if picture.alpha is not None and not (alpha := picture.alpha[part.place[0]]).all():
            transparent = np.broadcast_to(alpha == 0, samples.shape)
            blank = transparent if blank is None else blank | transparent
        mask = None if self.mask is None else np.broadcast_to(self.mask[..., None], samples.shape)
        seen = mask if blank is None else ~blank if mask is None else mask & ~blank
        if blank is not None and blank.all():
            return samples, None
        try:
            out, how = deblur.restore(samples, picture.white, seen, progress, dtype)
        except ValueError as error:
            if len(picture.colour) == 1:
                raise
            raise ValueError(f"page {part.page + 1}: {error}") from error
        if blank is not None:
            if out.dtype.kind != "f":  # A good sample must not come to look like a missing one.
                np.copyto(out, samples, where=out == picture.no_data)
            np.copyto(out, samples, where=blank & mask if self.inpainting else blank)
        if self.inpainting and mask is not None and not self.denoising:
            np.copyto(out, samples, where=mask & ~np.isnan(samples))
        return out, how


def _deblur_for(build: Callable[..., ArrayDeblur], psf: Any, **changes: Any) -> Any:
    build = partial(build, **changes)
    return StarDeblur(build, psf) if isinstance(psf, Stars) else build(psf)


def _figures(how: Restored | None) -> list[list[float]]:
    """Return a row of ``_FIGURES`` for each channel of a part, if it holds photon counts."""
    if how is None or how.estimates.flux is None:
        return []
    return torch.stack([getattr(how.estimates, name) for name in _FIGURES], dim=1).tolist()


def _residual(picture: Picture, parts: list[Part], hows: list[Restored | None]) -> Tensor | None:
    """Put the parts' residuals together, if they have any. It is NaN in blank parts."""
    residual = None
    for part, how in zip(parts, hows, strict=True):
        if how is not None and how.estimates.residual is not None:
            if residual is None:
                residual = np.full(picture.colour.shape, np.nan, np.float32)
            residual[part.place] = how.estimates.residual.movedim(0, -1).numpy()
    return None if residual is None else torch.from_numpy(residual)


def _gathered_figures(own: list[Any], count: int, team: Team, name: str) -> list[Any]:
    """Return the figures of all ``count`` parts, in their order."""
    figures: list[Any] = [[]] * count
    figures[:: team.count] = own
    for other in range(1, team.count):
        figures[other :: team.count] = json.loads(team.receive(f"{name}/figures/{other}"))
    return figures


def _gather(restored: np.ndarray, parts: list[Part], team: Team, name: str) -> None:
    """Fill in the parts that the other processes restored, which may differ in size."""
    for other in range(1, team.count):
        samples = np.frombuffer(team.receive(f"{name}/{other}"), restored.dtype)
        for part in parts[other :: team.count]:
            if not samples.size:
                raise ValueError(f"process {other} failed on its share")
            shape = restored[part.place].shape
            values, samples = np.split(samples, [math.prod(shape)])
            restored[part.place] = values.reshape(shape)


def _parts(picture: Picture, ndim: int, separate: bool) -> Iterator[Part]:
    """Yield each page, or with ``ndim`` 3 each volume. ``separate`` takes even RGB apart."""
    letters = [letter for letter, _ in picture.axes] or ["I"] * len(picture.stack)
    indices: Iterable[tuple] = np.ndindex(picture.stack)
    if picture.indices is not None:
        letters, indices = list(picture.indices), zip(*picture.indices.values(), strict=True)
    depth = _depth_axis(letters) if ndim == 3 else None
    groups: dict[tuple, list[int]] = {}
    for page, index in enumerate(indices):
        key = tuple(0 if axis == depth else int(n) for axis, n in enumerate(index))
        groups.setdefault(key, []).append(page)
    apart = separate or picture.independent or ndim == 3
    count = picture.colour.shape[-1] if apart else 1
    for key, pages in groups.items():
        first = key[letters.index("C")] * count if "C" in letters else 0
        place = pages[0] if depth is None else _as_slice(pages)
        for sample in range(count):
            samples = slice(sample, sample + 1) if apart else slice(None)
            yield Part((place, ..., samples), pages[0], first + sample)


def _as_slice(pages: list[int]) -> slice | list[int]:
    """Return evenly spaced pages as a slice, which indexes a large volume without copying it."""
    steps = set(np.diff(pages).tolist())
    return pages if len(steps) > 1 else slice(pages[0], pages[-1] + 1, max(steps, default=1))


def _has_depth(picture: Picture) -> bool:
    """Return whether the pages are slices, or at least are not marked as anything else."""
    if picture.indices is not None:
        return "Z" in picture.indices
    letters = [letter for letter, n in picture.axes if n > 1] if picture.axes else "I"
    return len(picture.colour) > 1 and any(letter in "ZIQ" for letter in letters)


def _depth_axis(letters: list[str]) -> int:
    """Return the axis that the file calls Z, or else the last one to which it gives no meaning."""
    if "Z" in letters:
        return letters.index("Z")
    if unnamed := [axis for axis, letter in enumerate(letters) if letter in "IQ"]:
        return unnamed[-1]
    if not letters:
        raise ValueError("a 3-D PSF needs a z-stack, but it has no depth axis; give a 2-D PSF")
    found = " and ".join(_AXES.get(letter, f"{letter} planes") for letter in letters)
    raise ValueError(
        f"a 3-D PSF needs a z-stack, but its pages are {found}, with no depth axis; give a 2-D "
        "PSF, or if they are slices mark them so, as under Image > Properties in ImageJ"
    )
