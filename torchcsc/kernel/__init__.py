"""The CPU kernel: correlation, shrinkage and synthesis fused over tiles that stay in cache.

Its ``codes``, ``anchor``, ``pull`` and ``gain`` are ``y0``, ``p``, ``q`` and κ of docs/method.md.
"""

from torchcsc.kernel.build import unavailable
from torchcsc.kernel.differentiable import DifferentiableFilters
from torchcsc.kernel.layout import fits, pays
from torchcsc.kernel.tiled_filters import TiledFilters

__all__ = ["DifferentiableFilters", "TiledFilters", "fits", "pays", "unavailable"]
