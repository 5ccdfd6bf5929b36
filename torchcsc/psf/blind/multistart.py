"""A multi-start search for the PSF, whose candidates are selected by their likelihood.

Started from no blur, a search often finds only a part of a wide shake. Started from a wide PSF,
it can mistake stripes for a blur.
"""

import itertools
from typing import Any

from torch import Tensor

from torchcsc.progress import Progress
from torchcsc.psf.blind.deconvolution import View
from torchcsc.psf.blind.evidence import log_spectrum_residuals
from torchcsc.psf.blind.likelihood import maximise_likelihood, negative_log_likelihood
from torchcsc.psf.blind.networks import shipped
from torchcsc.psf.blind.pyramid import STEP, Plan, levels, schedule, search, view_of
from torchcsc.psf.blind.refiner import Refiner
from torchcsc.psf.blind.shapes import mismatch, radius, resampled
from torchcsc.psf.builders import disk_psf, motion_psf

ROUNDS, LAST_ROUNDS = 3, 5
SELECTION = STEP**2  # the downsampling factor at which the candidates are compared
NARROW = 19  # pixels across the widest blur of the most cautious search
LARGE = 300**2  # pixels; a smaller image holds no blur that is worth the wide starts' time
MARGIN = 0.05  # a lead in log-likelihood that needs no confirmation at full size
AGREEING = 0.1  # the mismatch of two wide results, over that with the narrow one
SLIGHT = 1.5  # A PSF of a smaller radius would lose its shape at a coarser level.


def multistart_search(
    grey: Tensor, unusable: Tensor, widest: int, progress: Progress | None
) -> Tensor:
    """Return the full-size PSF of ``grey``, at most ``widest`` pixels across."""
    shrinks, large = levels(grey.shape[2:], widest), grey.numel() >= LARGE
    coarse = _coarse_plans(shrinks[:-2], widest, large) if len(shrinks) > 4 else []
    fine = Plan(schedule(shrinks[-4:], ROUNDS, LAST_ROUNDS), widest)
    done, total = itertools.count(1), sum(len(plan.shrinks) for plan in (*coarse, fine))

    def run(plan: Plan) -> Tensor:
        refiner, rounds = shipped(Refiner, grey.device), search(grey, unusable, plan)
        psf: Any = None  # A generator is started by sending it None.
        for _ in plan.shrinks:
            psf = refiner(*rounds.send(psf))
            if progress is not None:
                progress(min(next(done) / total, 1))
        return psf

    if not coarse:
        return run(fine)
    psfs = [run(plan) for plan in coarse]
    view = view_of(grey, unusable, SELECTION, max(max(psf.shape) for psf in psfs))
    psfs = [run(plan) for plan in select_candidates(view, psfs, fine, large)]
    if len(psfs) == 1:
        return psfs[0]
    patches = view_of(grey, unusable, 1, max(psfs[0].shape)).images
    return psfs[int(log_spectrum_residuals(patches, psfs, max(float(radius(psfs[0])), 1)).argmin())]


def _coarse_plans(shrinks: list[float], widest: int, large: bool) -> list[Plan]:
    """Plan a narrow and a free search from no blur, and for a large image three from wide PSFs."""
    plans = [Plan([SELECTION] * ROUNDS, NARROW), Plan(schedule(shrinks, ROUNDS, 2), widest)]
    if large:
        plans.append(Plan(schedule(shrinks, ROUNDS + 1, 2), widest, disk_psf(2), shrinks[0]))
        brief = schedule(shrinks[-3:], 2, 2)
        plans += [Plan(brief, widest, motion_psf(11, angle), shrinks[-3]) for angle in (0, 90)]
    return plans


def select_candidates(view: View, psfs: list[Tensor], fine: Plan, large: bool) -> list[Plan]:
    """Plan fine searches from the likeliest PSF, and from the narrow ``psfs[0]`` if it is close."""
    size = [max(psf.shape[axis] for psf in psfs) for axis in (0, 1)]
    narrow_cost, *costs = (negative_log_likelihood(view, resampled(psf, 1, size)) for psf in psfs)
    lead, best = narrow_cost - min(costs), psfs[1 + costs.index(min(costs))]
    plans, finer = [], [shrink for shrink in fine.shrinks if shrink < SELECTION]
    if lead > -MARGIN and radius(best) > SLIGHT:
        start = maximise_likelihood(view, best, 16) if large else best
        plans.append(Plan(fine.shrinks if large else finer, fine.widest, start, SELECTION))
    # Clipped lights make the likelihood unreliable, but two starts rarely find the same wrong PSF.
    confirmed = large and mismatch(psfs[2], psfs[1]) < AGREEING * mismatch(psfs[0], psfs[1])
    if lead < (0 if confirmed else MARGIN) or not plans:
        plans.append(Plan(finer, NARROW, best if lead > 0 and not plans else psfs[0], SELECTION))
    return plans
