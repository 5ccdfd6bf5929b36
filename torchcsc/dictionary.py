"""A multiscale dictionary together with the weights of its filters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.memory import require_memory
from torchcsc.ops.scales import Scales, unit_norm


@dataclass(frozen=True, eq=False, init=False)
class Dictionary:
    """Filters in groups of one size, and the default ``alpha`` of a layer built on them.

    Attributes:
        filters: Tensors of shape ``(filters, channels, *kernel)``.
        alpha: One weight per filter, in order; 0 leaves a filter unpenalised. Default: ones.
        lam: The λ at which ``learn_dictionary`` learned the filters, or else None.
        history: The objective per observed sample at each of its steps, or else None. Files hold
            neither this nor ``lam``.
    """

    filters: tuple[Tensor, ...]
    alpha: Tensor
    lam: float | None = None
    history: Tensor | None = None

    def __init__(
        self,
        filters: Tensor | Sequence[Tensor],
        alpha: Tensor | Sequence[float] | None = None,
        *,
        lam: float | None = None,
        history: Tensor | None = None,
    ) -> None:
        scales = as_scales(filters)
        weights = default_alpha(filters) if alpha is None else alpha
        object.__setattr__(self, "filters", scales)
        object.__setattr__(self, "alpha", checks.as_tensor("alpha", weights, scales[0].real))
        object.__setattr__(self, "lam", lam)
        object.__setattr__(self, "history", history)
        checks.nonnegative("alpha", self.alpha)
        if self.alpha.shape != (len(self),):
            raise ValueError(
                f"alpha must have one weight per filter, shape ({len(self)},); "
                f"got {tuple(self.alpha.shape)}"
            )

    def with_smooth_filter(self, sigma: float | None = None) -> "Dictionary":
        """Return a copy that starts with an unpenalised Gaussian filter for each channel.

        Filters of zero mean, such as those of SPORCO, cannot represent an image's low frequencies.
        The Gaussians carry them, as in Wohlberg and Rodríguez (2017).

        Args:
            sigma: The Gaussian's standard deviation in samples. Default: 5, or 2 in a volume.

        Example:
            >>> Dictionary(torch.randn(32, 3, 8, 8)).with_smooth_filter()
            Dictionary((3, 3, 64, 64), (32, 3, 8, 8))
        """
        if (self.alpha == 0).any():
            raise ValueError("the dictionary already has an unpenalised filter, with alpha = 0")
        first = self.filters[0]
        channels, ndim = first.shape[1], first.ndim - 2
        # The paper's filter is 64 wide, which would hardly fit into a volume.
        usual_size, usual_sigma = (64, 5.0) if ndim < 3 else (17, 2.0)
        sigma = usual_sigma if sigma is None else checks.between("sigma", sigma, 0)
        bell = gaussian_filter(math.ceil(usual_size * sigma / usual_sigma), sigma, ndim)
        smooth = torch.eye(channels).view(channels, channels, *[1] * ndim) * bell
        alpha = torch.cat([self.alpha.new_zeros(channels), self.alpha])
        filters = (smooth.to(first), *self.filters)
        return Dictionary(filters, alpha, lam=self.lam, history=self.history)

    def __len__(self) -> int:
        return sum(len(scale) for scale in self.filters)

    def __repr__(self) -> str:
        return f"Dictionary({', '.join(str(tuple(scale.shape)) for scale in self.filters)})"


DictionaryLike = Tensor | Sequence[Tensor] | Dictionary


def as_scales(dictionary: Any) -> Scales:
    """Check a tensor, a list of them or a ``Dictionary``, and return its groups of filters."""
    if isinstance(dictionary, Dictionary):
        return dictionary.filters
    groups = dictionary if isinstance(dictionary, (list, tuple)) else [dictionary]
    if not groups or not all(isinstance(group, (Tensor, np.ndarray)) for group in groups):
        raise TypeError(
            "dictionary must be a tensor, a non-empty list of tensors or a Dictionary, "
            f"got {dictionary!r:.60}"
        )
    scales = tuple(checks.as_tensor("dictionary", group, complex=True) for group in groups)
    first = scales[0]
    for scale in scales:
        checks.floating("dictionary", scale)
        if not 3 <= scale.ndim <= 5 or scale.numel() == 0:
            raise ValueError(
                "dictionary must have shape (filters, channels, *kernel) with 1 to 3 kernel "
                f"dimensions, none empty; got {tuple(scale.shape)}"
            )
        traits = [(x.ndim, x.shape[1], x.dtype, x.device) for x in (first, scale)]
        if traits[0] != traits[1]:
            raise ValueError(
                "the scales of dictionary must agree in dimensions, channels, dtype and device; "
                f"got {traits[0]} and {traits[1]}"
            )
        checks.finite("dictionary", scale)
    return scales


def default_alpha(dictionary: DictionaryLike) -> Tensor:
    """The weights of a ``Dictionary``, and ones for bare filters."""
    if isinstance(dictionary, Dictionary):
        return dictionary.alpha
    return torch.cat([scale.real.new_ones(len(scale)) for scale in as_scales(dictionary)])


def placed(filters: Tensor, device: torch.device | str | None, dtype: torch.dtype | None) -> Tensor:
    """Convert filters as ``Tensor.to`` does, except that complex ones stay complex."""
    if dtype is not None and filters.is_complex():
        dtype = torch.promote_types(dtype, torch.complex64)
    return filters.to(device, dtype)


def gaussian_filter(size: int, sigma: float, ndim: int = 2) -> Tensor:
    """A unit-norm smooth filter ``(1, 1, size, …)``, to carry the low frequencies."""
    bell = torch.exp(-0.5 * ((torch.arange(size) - size // 2) / sigma) ** 2)
    product = math.prod(torch.meshgrid([bell] * ndim, indexing="ij"), start=bell.new_ones(()))
    return (product / bell.square().sum() ** (ndim / 2))[None, None]


def given_or_random(
    dictionary: DictionaryLike | None, sizes: tuple[Any, Any, Any], *options: Any
) -> DictionaryLike:
    """Return the dictionary, or else ``random_filters`` of these sizes and options."""
    if dictionary is None:
        return random_filters(*sizes, *options)
    if any(size is not None for size in sizes):
        raise ValueError("give a dictionary or in_channels, out_channels, kernel_size; not both")
    return dictionary


def random_filters(
    in_channels: int | None,
    out_channels: int | None,
    kernel_size: int | Sequence[int] | None,
    groups: int = 1,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """Gaussian filters of unit norm; an integer ``kernel_size`` means a square."""
    if in_channels is None or out_channels is None or kernel_size is None:
        raise TypeError("give a dictionary, or all of in_channels, out_channels and kernel_size")
    kernel = kernel_size if isinstance(kernel_size, Sequence) else (kernel_size, kernel_size)
    if checks.integer("in_channels", in_channels, 1) % checks.integer("groups", groups, 1):
        raise ValueError(f"groups must divide the {in_channels} channels, got {groups}")
    shape = [
        checks.integer("out_channels", out_channels, 1),
        in_channels // groups,
        *(checks.integer("kernel_size", size, 1) for size in kernel),
    ]
    place = torch.empty(0, device=device, dtype=dtype)
    task, size = f"a dictionary of shape {tuple(shape)}", math.prod(shape) * place.element_size()
    require_memory(3 * size, place.device, task, "use fewer or smaller filters")
    return unit_norm(torch.randn(shape, device=device, dtype=dtype))
