"""Finding the zeros with which deskewing and registration fill what was never measured."""

import torch
from torch import Tensor

RUN = 5  # zeros in a row, which chance hardly gives where single zeros are rare
RARE = 0.1  # the largest share of zeros among the measured samples
STEP = 2.5  # the least height of the data's edge, in steps between the values that occur


def zero_margins(image: Tensor, observed: Tensor) -> tuple[Tensor, Tensor] | None:
    """Return the zero-filled margins of an image or a volume, and the samples blended with them.

    A margin is a run of exact zeros that reaches the frame, and at which the data end abruptly.
    Around a dark field they fade out in single photons instead, and the result is None.
    """
    zero = (image == 0) & observed
    if not any(zero.movedim(axis, 0)[end].any() for axis in range(zero.ndim) for end in (0, -1)):
        return None
    margin = _open_to_frame(zero | ~observed) & _in_runs(zero)
    edge = _dilated(margin) & observed & ~margin
    inside = observed & ~(margin | edge)
    if not (edge.any() and inside.any()) or (zero & inside).sum() > RARE * inside.sum():
        return None
    measured = image[inside]
    steps = measured[:: 1 + len(measured) // 10**6].unique().diff()
    height = image[edge].abs().median()
    if not len(steps) or height < STEP * steps.min() or height < 0.1 * measured.abs().median():
        return None
    return margin, edge & (image < measured.min())


def _open_to_frame(flags: Tensor) -> Tensor:
    """Return the flags from which a straight line of flags leads to the frame."""
    found = torch.zeros_like(flags)
    for axis, length in enumerate(flags.shape):
        lines, marks = flags.movedim(axis, 0), found.movedim(axis, 0)
        for order in (range(length), range(length - 1, -1, -1)) if length > 1 else ():
            unbroken = torch.ones_like(lines[0])
            for index in order:
                unbroken &= lines[index]
                marks[index] |= unbroken
    return found


def _in_runs(flags: Tensor) -> Tensor:
    """Return the flags that are among ``RUN`` in a row along some axis."""
    found = torch.zeros_like(flags)
    for axis, length in enumerate(flags.shape):
        if length >= RUN:
            starts = flags.unfold(axis, RUN, 1).all(-1)
            for shift in range(RUN):
                found.narrow(axis, shift, length - RUN + 1).logical_or_(starts)
    return found


def _dilated(flags: Tensor) -> Tensor:
    for axis, length in enumerate(flags.shape):
        before, flags = flags, flags.clone()
        flags.narrow(axis, 1, length - 1).logical_or_(before.narrow(axis, 0, length - 1))
        flags.narrow(axis, 0, length - 1).logical_or_(before.narrow(axis, 1, length - 1))
    return flags
