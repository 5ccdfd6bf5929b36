"""A multi-start search for the PSF. It is a generator, so the caller decides when to stop.

Started from no blur, a search can find only a part of a wide shake. Started from a wide PSF,
it can mistake stripes for a blur.
"""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchcsc.progress import Progress
from torchcsc.psf.blind.likelihood import maximise_likelihood
from torchcsc.psf.blind.networks import assess, shipped
from torchcsc.psf.blind.pyramid import (
    STEP,
    WIDEST_BLUR,
    Plan,
    enlarged,
    levels,
    schedule,
    search,
    view_of,
)
from torchcsc.psf.blind.refiner import Refiner
from torchcsc.psf.blind.shapes import radius
from torchcsc.psf.builders import disk_psf, motion_psf

ROUNDS, LAST_ROUNDS = 3, 5
SELECTION = STEP**2  # the downsampling factor at which the starts are compared
NARROW = 19  # pixels across the widest blur of the most cautious search
LARGE = 300**2  # pixels; a smaller image holds no blur that is worth the wide starts' time
SLIGHT = 1.5  # A PSF of a smaller radius would lose its shape at a coarser level.
WIDE = 6.5  # RMS radius at half size; at full size, the refiner often spoils a wider PSF
SAME_GAIN, CLOSE_GAIN = 0.1, 1  # dB; starts so near count as one, and as worth refining
HALF_WAY = 6  # rounds, on the progress bar; most searches end after 15 to 25, and a few after 100


def proposed_psfs(
    grey: Tensor, unusable: Tensor, size: int | None, progress: Progress | None
) -> Iterator[Tensor]:
    """Yield full-size PSFs of ``grey``, at most ``size`` pixels across, as they are found."""
    widest, large, done = size or WIDEST_BLUR, grey.numel() >= LARGE, 0
    shrinks = levels(grey.shape[2:], widest)
    fine = schedule(shrinks[-4:], ROUNDS, LAST_ROUNDS)

    def run(plan: Plan) -> Tensor:
        nonlocal done
        for psf in refined(grey, unusable, plan):  # noqa: B007
            done += 1
            if progress is not None:
                progress(done / (done + HALF_WAY))
        return psf

    if len(shrinks) <= 4:
        yield run(Plan(fine, widest))
        return
    untried: list[tuple[float, Tensor, int]] = []
    gains: list[float] = []
    for plans in _attempts(grey.shape[2:], size, large):
        for plan in plans:
            psf = run(plan)
            gain = float(assess(grey, unusable, psf, SELECTION).gain)
            # Several starts often lead to one PSF, which need not be refined again.
            if all(abs(gain - other) > SAME_GAIN for other in gains):
                untried.append((gain, psf, plan.widest))
            gains.append(gain)
        untried.sort(key=lambda start: start[0])
        if not untried or untried[-1][0] < max(gains) - CLOSE_GAIN:
            continue
        _, start, limit = untried.pop()
        steps = [shrink for shrink in fine if shrink < SELECTION]
        if large and limit > NARROW and radius(start) > SLIGHT:
            view, wide = view_of(grey, unusable, SELECTION, max(start.shape)), radius(start) > WIDE
            start, steps = maximise_likelihood(view, start, 40 if wide else 16), fine
            if wide:
                yield enlarged(start, SELECTION, limit)
        yield run(Plan(steps, limit, start, SELECTION))


def refined(grey: Tensor, unusable: Tensor, plan: Plan) -> Iterator[Tensor]:
    """Yield the PSF after each round of the plan."""
    refiner, rounds = shipped(Refiner, grey.device), search(grey, unusable, plan)
    psf: Any = None  # A generator is started by sending it None.
    for _ in plan.shrinks:
        psf = refiner(*rounds.send(psf))
        yield psf


def _attempts(shape: tuple[int, ...], size: int | None, large: bool) -> Iterator[list[Plan]]:
    """Yield the starts of each attempt, as plans that end at half size."""
    widest = size or WIDEST_BLUR
    shrinks = levels(shape, widest)[:-2]
    narrow = Plan([SELECTION] * ROUNDS, min(NARROW, widest))
    yield [narrow, Plan(schedule(shrinks, ROUNDS, 2), widest)]
    if not large:
        yield []  # With no new start, the other of those two is refined.
        return
    # This is the search of an image of half the size, in which the blur may be twice as wide.
    twice = size or 2 * WIDEST_BLUR
    patient = Plan(schedule(levels(shape, twice)[1:-2], 2 * ROUNDS, 2), twice)
    yield [patient, Plan(schedule(shrinks, ROUNDS + 1, 2), widest, disk_psf(2), shrinks[0])]
    late = shrinks[-5:]
    lines = (motion_psf(11, angle) for angle in (0, 45, 90, 135))
    yield [Plan(schedule(late, 2, 1), widest, line, late[0]) for line in lines]
