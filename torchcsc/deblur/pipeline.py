"""The way of every image, from ``Deblur`` or ``restore``: prepare, restore in tiles, finish."""

import copy
import os
from typing import Any

import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.deblur.planes import Planes
from torchcsc.deblur.restorers import restorer_for
from torchcsc.deblur.tiles import Progress, restore_in_tiles
from torchcsc.files.weights import load_model
from torchcsc.parameters import DictionaryModule
from torchcsc.runtime import has_values, require_memory, without_autocast


def restore_images(
    model: DictionaryModule,
    images: Tensor,
    mask: Tensor | None,
    psf: Any,
    noise: float | Tensor | None,
    memory: int | None,
    progress: Progress | None,
) -> Tensor:
    """Undo ``psf``, scaled to sum to 1. Tiles go to the model's device and dtype, and come back."""
    if not len(images):
        return images
    require_memory(
        5 * images.element_size() * images.numel(),
        images.device,
        f"deblurring an image of shape {tuple(images.shape)}",
        "pass fewer or smaller images at a time",
    )
    if mask is not None and has_values(mask) and not (mask > 0).flatten(2).any(2).all():
        raise ValueError("mask is zero on a whole image or channel; expected observed pixels")
    if psf is not None:
        psf = checks.point_spread(checks.as_tensor("psf", psf, images), 2)
        psf = _for_each("psf", psf / psf.sum((1, 2, 3), keepdim=True), images)
        psf = None if psf.shape[2:] == (1, 1) else psf
    if noise is not None:
        noise = _for_each("noise", checks.as_tensor("noise", noise, images).flatten(), images)
    restorer = restorer_for(model)
    with without_autocast(restorer.device):
        planes, finish = restorer.prepare(Planes(images, mask, psf, noise))
        return finish(restore_in_tiles(restorer, planes, memory, progress))


def resolve_model(model: Any) -> DictionaryModule:
    """A model that can restore, from a name, a path or itself. Loaded weights are frozen."""
    if isinstance(model, str | os.PathLike):
        model = load_model(model).requires_grad_(False)
    return restorer_for(model).model


def following(
    model: DictionaryModule, device: torch.device, dtype: torch.dtype
) -> DictionaryModule:
    """A frozen model follows the image's dtype and device, as the PSF does."""
    if (model.dictionary.dtype, model.dictionary.device) == (dtype, device):
        return model
    if any(x.requires_grad for x in (*model.parameters(), *model.buffers())):
        return model
    return copy.deepcopy(model).to(device, dtype)


def _for_each(name: str, value: Tensor, images: Tensor) -> Tensor:
    checks.one_or_each(name, len(value), len(images))
    return value.expand(len(images), *value.shape[1:])
