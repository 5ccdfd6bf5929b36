"""A grid of PSFs, for a shake that differs over the frame because the camera also rolled.

Such a blur is nearly uniform in each part of the frame (Harmeling, Hirsch and Schölkopf, 2010), so
each part refines the PSF of the whole.
"""

from itertools import product
from statistics import fmean

from torch import Tensor

from torchcsc.psf.blind.candidates import FEW_STEPS, Candidate, refined_by_likelihood, scored
from torchcsc.psf.blind.grey import is_featureless
from torchcsc.psf.blind.multistart import refined
from torchcsc.psf.blind.pyramid import PATCH, STEP, Plan, select_patches, view_of

NODES = 3  # along each axis
PART_SIZE = 3 / 8  # the share of the frame's height and width that is searched at each node
PSFS_ACROSS = 6  # A part must be this many times as wide as the PSF.
SHRINKS = [STEP**2, STEP**2, STEP, STEP, 1, 1]  # of the rounds in each part
MOST_GROWTH = 1.5  # of the width of the PSF, in a part
LEAST_ODDS = 1  # log odds of a gain, under which a part keeps the PSF of the whole
MOST_UNUSABLE = 0.5  # the share of a part that may be clipped or missing
# The parts must promise this many dB more than the one PSF, on average. Simulated shakes without
# roll reach about 0.5.
LEAST_GAIN = 0.7
Node = tuple[int, ...]  # its row and column


def local_candidates(grey: Tensor, unusable: Tensor, whole: Candidate) -> list[Candidate] | None:
    """Return the PSF of each node, row by row, if they are clearly better than that of the whole.

    The corners differ most, so the other parts are searched only if the corners gain.
    """
    side = max(PATCH, PSFS_ACROSS * max(whole.psf.shape))
    is_shake = whole.name is None or whole.name.startswith("motion")
    if not is_shake or PART_SIZE * min(grey.shape[2:]) < side:
        return None
    nodes = list(product(range(NODES), repeat=2))
    corners = list(product((0, NODES - 1), repeat=2))
    found: dict[Node, Candidate] = {}
    gains = []
    for group in (corners, [node for node in nodes if node not in corners]):
        for node in group:
            found[node], gain = _local_candidate(*_part_around(grey, unusable, node, side), whole)
            gains.append(gain)
        if fmean(gains) < LEAST_GAIN:
            return None
    return [found[node] for node in nodes]


def _part_around(grey: Tensor, unusable: Tensor, node: Node, side: int) -> tuple[Tensor, Tensor]:
    """Return what lies around a node, or in a large image its square with the most edges."""
    for axis, index in enumerate(node, start=2):
        length = round(PART_SIZE * grey.shape[axis])
        start = (grey.shape[axis] - length) * index // (NODES - 1)
        grey, unusable = (x.narrow(axis, start, length) for x in (grey, unusable))
    if grey.numel() < 2 * side**2:
        return grey, unusable
    square = select_patches(grey, unusable, side, 1)[0]
    return grey[square], unusable[square]


def _local_candidate(grey: Tensor, unusable: Tensor, whole: Candidate) -> tuple[Candidate, float]:
    """Return the PSF of a part, and its predicted gain in dB over that of the whole."""
    if is_featureless(grey) or unusable.to(grey.dtype).mean() > MOST_UNUSABLE:
        return whole, 0
    widest = round(MOST_GROWTH * max(whole.psf.shape))
    *_, psf = refined(grey, unusable, Plan(SHRINKS, widest, whole.psf))
    view = view_of(grey, unusable, 1, max(psf.shape))
    psf = refined_by_likelihood(view, psf, widest, FEW_STEPS)
    shared, own = scored(grey, unusable, whole.psf), scored(grey, unusable, psf)
    gain = float(own.quality.gain - shared.quality.gain)
    return (own, gain) if gain > 0 and own.quality.odds > LEAST_ODDS else (shared, 0)
