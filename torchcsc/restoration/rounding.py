"""What a result loses when it is stored as integers."""

import warnings

import numpy as np
import torch
from torch import Tensor

from torchcsc.models.restorer import Estimates

TOLERANCE = 0.01  # of the flux


def after_rounding(result: Tensor, rounded: np.ndarray, estimates: Estimates) -> Estimates:
    """Return the estimates with the flux of the ``rounded`` samples, and warn if that differs.

    Both are ``(*size, channels)``. A smooth result below half a count rounds to nothing.
    """
    if estimates.flux is None or estimates.offset is None or rounded.dtype.kind == "f":
        return estimates
    values = result.cpu().numpy()
    axes, floor = tuple(range(values.ndim - 1)), estimates.offset.clamp_min(0).cpu().numpy()
    # Zero-filled margins lie below the offset, and hold no light.
    measured = np.count_nonzero(values, axis=axes)
    light = values.sum(axes, np.float64) - floor * measured
    change = rounded.sum(axes, np.float64) - values.sum(axes, np.float64)
    kept = 1 + np.divide(change, light, out=np.zeros_like(light), where=light >= 1)
    worst = kept[np.abs(kept - 1).argmax()]
    if abs(worst - 1) > TOLERANCE:
        warnings.warn(
            f"as {rounded.dtype.name} the result has {worst:.0%} of its flux; give floats, or "
            "--float",
            stacklevel=4,
        )
    return estimates._replace(flux=estimates.flux * estimates.flux.new_tensor(kept))


def warn_if_clipping(
    values: Tensor, white: float, dtype: np.dtype, high: float, are_counts: bool
) -> None:
    """Warn if values exceed their type. ``high`` is the highest sample that was measured."""
    top, bottom = torch.stack([values.max(), values.min()]).tolist()
    lost = top > white + 0.5
    if not are_counts:
        # Photographs overshoot black and white a little, and lamps were clipped before.
        above = high < 0.9 * white and top > 1.1 * white
        below = bottom < np.iinfo(dtype).min - 0.25 * max(high, 0)
        lost = dtype.itemsize > 1 and (above or below)
    if lost:
        warnings.warn(
            f"the result runs from {bottom:.0f} to {top:.0f}, so {dtype.name} clips it and "
            "changes its flux; give floats, or --float",
            stacklevel=4,
        )
