"""Searches from several starts, of which the one that makes the image likeliest goes on.

From no blur, a search often settles on a part of a wide shake. From a wide start, it can take
stripes for a blur.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchcsc.deblur.blind.evidence import surprises
from torchcsc.deblur.blind.polish import polished, unlikelihood
from torchcsc.deblur.blind.pyramid import STEP, Plan, levels, schedule, search, view_of
from torchcsc.deblur.blind.refiner import Refiner, load_refiner
from torchcsc.deblur.blind.shapes import radius, resampled
from torchcsc.deblur.psf import disk_psf, motion_psf
from torchcsc.deblur.tiles import Progress

ROUNDS, LAST_ROUNDS = 3, 5
JUDGED = STEP**2  # by how much the image is shrunk when the searches are compared
NARROW = 19  # pixels across the widest blur of the most cautious search
ROOMY = 300**2  # pixels; a smaller image holds no blur that is worth the wide starts' time
CLEARLY = 0.05  # a difference in likelihood that needs no second look at full size
SLIGHT = 1.5  # A PSF of a smaller radius would lose its shape at a coarser level.


def searched(grey: Tensor, unusable: Tensor, widest: int, progress: Progress | None) -> Tensor:
    """The PSF at full size."""
    shrinks, roomy = levels(grey.shape[2:], widest), grey.numel() >= ROOMY
    heats = _heats(shrinks[:-2], widest, roomy) if len(shrinks) > 4 else []
    rounds = schedule(shrinks[-4:], ROUNDS, LAST_ROUNDS)
    total, done = sum(len(plan.shrinks) for plan in heats) + len(rounds), 0

    def tick() -> None:
        nonlocal done
        done += 1
        if progress is not None:
            progress(min(done / total, 1))

    run = functools.partial(_run, grey, unusable, tick=tick)
    if not heats:
        return run(Plan(rounds, widest))
    psfs = [run(plan) for plan in heats]
    size = [max(psf.shape[axis] for psf in psfs) for axis in (0, 1)]
    view = view_of(grey, unusable, JUDGED, max(size))
    narrow_cost, *costs = (unlikelihood(view, resampled(psf, 1, size)) for psf in psfs)
    lead, best = narrow_cost - min(costs), psfs[1 + costs.index(min(costs))]
    finals, finer = [], [shrink for shrink in rounds if shrink < JUDGED]
    if lead > -CLEARLY and radius(best) > SLIGHT:
        start = polished(view, best, 16) if roomy else best
        finals.append(Plan(rounds if roomy else finer, widest, start, JUDGED))
    if lead < CLEARLY or not finals:
        start = best if lead > 0 and not finals else psfs[0]
        finals.append(Plan(finer, NARROW, start, JUDGED))
    psfs = [run(plan) for plan in finals]
    if len(psfs) == 1:
        return psfs[0]
    parts = view_of(grey, unusable, 1, max(psfs[0].shape)).images
    return psfs[int(surprises(parts, psfs, max(float(radius(psfs[0])), 1)).argmin())]


def _heats(shrinks: list[float], widest: int, roomy: bool) -> list[Plan]:
    """From no blur, kept narrow and left free; then from a small disk and from two long lines."""
    plans = [Plan([JUDGED] * ROUNDS, NARROW), Plan(schedule(shrinks, ROUNDS, 2), widest)]
    if roomy:
        plans.append(Plan(schedule(shrinks, ROUNDS + 1, 2), widest, disk_psf(2), shrinks[0]))
        brief = schedule(shrinks[-3:], 2, 2)
        plans += [Plan(brief, widest, motion_psf(11, angle), shrinks[-3]) for angle in (0, 90)]
    return plans


def _run(grey: Tensor, unusable: Tensor, plan: Plan, tick: Callable[[], None]) -> Tensor:
    refiner, rounds = _refiner(grey.device), search(grey, unusable, plan)
    psf = refiner(*next(rounds))
    for _ in plan.shrinks[1:]:
        tick()
        psf = refiner(*rounds.send(psf))
    tick()
    return psf


@functools.cache
def _refiner(device: torch.device) -> Refiner:
    with torch.inference_mode(False):
        return load_refiner().to(device, torch.float32).requires_grad_(False)
