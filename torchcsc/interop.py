"""Dictionaries to and from SPORCO's layout, and models as DeepInverse's reconstructors.

SPORCO convolves too, so no filter is flipped. A filter of size ``k`` has its origin at index 0 in
SPORCO and at ``k // 2`` here, so SPORCO's code map for it is ours rolled by ``-(k // 2)``.
"""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcsc import checks
from torchcsc.dictionary import Dictionary, DictionaryLike, as_scales
from torchcsc.files.weights import load_model
from torchcsc.layer import MaskedCSC
from torchcsc.ops.boundary import Window
from torchcsc.ops.scales import Layout, widest
from torchcsc.parameters import DictionaryModule
from torchcsc.restoration.deblur import Deblur
from torchcsc.unrolling.network import UnrolledCSC

__all__ = ["Reconstructor", "from_sporco", "to_sporco"]


class Reconstructor(nn.Module):
    """A model as DeepInverse's ``Trainer`` and losses call one: ``reconstructor(y, physics)``.

    The noise level is that of the physics if its noise is Gaussian. Denoising and inpainting need
    no operator, and so run fastest.

    Args:
        model: An ``UnrolledCSC`` or a ``MaskedCSC``, which is trained in place; or a ``Deblur``,
            whose PSF and noise the physics replaces; or any ``model`` of ``Deblur``.
    """

    def __init__(self, model: Any) -> None:
        super().__init__()
        if not isinstance(model, UnrolledCSC | MaskedCSC | Deblur):
            model = Deblur(
                None, model=load_model(model) if isinstance(model, str | PathLike) else model
            )
        self.model = model

    def forward(self, y: Tensor, physics: Any, **ignored: Any) -> Tensor:
        """Return the signal that ``physics`` measured as ``y``."""
        from deepinv.physics import Denoising, GaussianNoise, Inpainting

        noise_model = getattr(physics, "noise_model", None)
        noise = noise_model.sigma if isinstance(noise_model, GaussianNoise) else None
        mask = physics.mask if type(physics) is Inpainting else None
        operator = None if type(physics) in (Denoising, Inpainting) else physics
        if isinstance(self.model, Deblur):
            told = {} if noise is None else {"noise": noise}
            return self.model(y, mask, psf=operator, **told)
        noise = noise if self.model.takes_noise() else None
        return self.model.solve(y, mask, operator=operator, noise=noise).reconstruct()


def from_sporco(
    array: np.ndarray, dsz: Sequence[Any] | None = None, *, ndim: int = 2
) -> Dictionary:
    """Copy a SPORCO dictionary, keeping its dtype. Every ``alpha`` is 1.

    Args:
        array: ``(*kernel, M)``, ``(*kernel, C, M)``, or ``(*kernel, C, 1, M)`` as ``getdict``
            returns it.
        dsz: SPORCO's filter sizes, in any of its forms. Each size becomes a scale, without the
            zeros that pad it. Default: all filters have the size of the array.
        ndim: The number of spatial dimensions, SPORCO's ``dimN``.

    Example:
        >>> array = np.zeros((12, 12, 5), dtype=np.float32)
        >>> from_sporco(array, dsz=((8, 8, 2), (12, 12, 3)))
        Dictionary((2, 1, 8, 8), (3, 1, 12, 12))
    """
    if checks.integer("ndim", ndim, 1) > 3:
        raise ValueError(f"ndim must be 1, 2 or 3, got {ndim}")
    given = checks.as_tensor("array", array, complex=True)
    canvas, rest = tuple(given.shape[:ndim]), given.shape[ndim:]
    if not 1 <= len(rest) <= 3 or (len(rest) == 3 and rest[1] != 1) or given.numel() == 0:
        raise ValueError(
            "array must have shape (*kernel, M), (*kernel, C, M) or (*kernel, C, 1, M) with "
            f"ndim={ndim} kernel dimensions, none empty; got {tuple(given.shape)}"
        )
    filters = given.reshape(*canvas, -1, rest[-1]).movedim((-1, -2), (0, 1))
    checks.finite("array", filters)
    layout = ((len(filters), canvas),) if dsz is None else _layout(dsz, filters)
    scales = []
    for group, (_, kernel) in zip(filters.split([n for n, _ in layout]), layout, strict=True):
        scale = _corner(kernel, canvas).crop(group)
        if scale.count_nonzero() != group.count_nonzero():
            raise ValueError(f"dsz gives filters of size {kernel}, but array is not zero beyond it")
        scales.append(scale.clone(memory_format=torch.contiguous_format))
    return Dictionary(tuple(scales), torch.ones(len(filters)))


def to_sporco(
    dictionary: DictionaryLike | DictionaryModule,
) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Copy filters into SPORCO's array, and give its ``dsz``.

    The array is ``(*kernel, M)`` for one channel and ``(*kernel, C, M)`` for more. Smaller filters
    start at index 0 and are followed by zeros. ``alpha`` is not in it: that is SPORCO's
    ``L1Weight`` option.

    Example:
        >>> array, dsz = to_sporco([torch.randn(2, 3, 8, 8), torch.randn(4, 3, 12, 12)])
        >>> array.shape, dsz
        ((12, 12, 3, 6), ((8, 8, 3, 2), (12, 12, 3, 4)))
    """
    if isinstance(dictionary, DictionaryModule):
        dictionary = dictionary.scales()
    scales = as_scales(dictionary)
    filters = torch.cat([_corner(s.shape[2:], widest(scales)).pad(s) for s in scales])
    dtype = torch.promote_types(filters.dtype, torch.float32)  # NumPy has no bfloat16.
    array = _filters_last(filters).detach().to("cpu", dtype).contiguous()
    sizes = tuple(tuple(_filters_last(scale).shape) for scale in scales)
    return array.numpy(), sizes if len(sizes) > 1 else sizes[0]


def _corner(kernel: Sequence[int], canvas: Sequence[int]) -> Window:
    return Window(tuple(kernel), (0,) * len(kernel), tuple(canvas))


def _filters_last(filters: Tensor) -> Tensor:
    return filters.movedim((0, 1), (-1, -2)).squeeze(-2)


def _layout(dsz: Sequence[Any], filters: Tensor) -> Layout:
    """Return the count and size of each scale in ``dsz``. Channels share the largest size."""
    count, channels, *canvas = filters.shape
    ndim = len(canvas)
    malformed = ValueError(
        f"dsz must be (*kernel, M) or (*kernel, C, M) with ndim={ndim} kernel dimensions, or a "
        f"tuple of those, all positive integers; got {dsz!r}"
    )
    try:
        entries = [dsz] if np.isscalar(dsz[0]) else dsz
        tables = [np.atleast_2d(entry) for entry in entries]  # a row for each block of channels
    except (TypeError, ValueError, IndexError):
        raise malformed from None
    layout = []
    for table in tables:
        shaped = table.ndim == 2 and table.shape[1] - ndim in (1, 2)
        if not shaped or table.dtype.kind not in "iu" or (table < 1).any():
            raise malformed
        if table.shape[1] == ndim + 2 and (stated := table[:, -2].sum()) != channels:
            raise ValueError(f"dsz gives {stated} channels but array has {channels}")
        kernel = tuple(table[:, :ndim].max(0).tolist())
        if any(k > n for k, n in zip(kernel, canvas, strict=True)):
            raise ValueError(f"dsz gives filters of size {kernel} but array holds {tuple(canvas)}")
        layout.append((int(table[0, -1]), kernel))
    if (total := sum(n for n, _ in layout)) != count:
        raise ValueError(f"dsz gives {total} filters but array has {count}")
    return tuple(layout)
