"""The problems that are solved, in a form that every solver takes."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from skimage import data
from torch import Tensor
from torch.nn import functional

from benchmarks.setting import Setting
from torchcsc import load_dictionary, read_image
from torchcsc.psf.builders import gaussian_psf

NOISE = 0.01


class Case(NamedTuple):
    filters: tuple[Tensor, ...]  # each (M, C, *kernel)
    signal: Tensor  # (B, C, *size)
    padding: int
    lam: float
    alpha: Tensor | None = None
    psf: Tensor | None = None

    @property
    def codes_shape(self) -> tuple[int, ...]:
        grid = (size + 2 * self.padding for size in self.signal.shape[2:])
        return len(self.signal), sum(map(len, self.filters)), *grid

    def describe(self) -> str:
        _, filters, *grid = self.codes_shape
        return f"{filters} filters on a {'×'.join(map(str, grid))} grid, λ = {self.lam:g}"


def paper(setting: Setting, side: int = 512, padding: int = 44) -> Case:
    """The paper's deblurring problem, or its centre."""
    side, padding = setting.pick((side, padding), (24, 24))
    psf = gaussian_psf(1.0, 7)
    blurred = torch.from_numpy(ndimage.convolve(photograph(setting).numpy(), psf.numpy()))
    first = (512 - side) // 2
    signal = blurred[None, None, first : first + side, first : first + side]
    dictionary = load_dictionary()
    filters = setting.pick(dictionary.filters, tuple(scale[:2] for scale in dictionary.filters))
    alpha = dictionary.alpha[: sum(map(len, filters))]
    return Case(filters, signal + NOISE * _normal(*signal.shape), padding, 0.005, alpha, psf)


def patches(setting: Setting, count: int, side: int) -> Case:
    """A batch of pieces of the photograph's detail, with 32 filters of 8×8."""
    pieces = _detail(photograph(setting)[None, None]).unfold(2, side, side).unfold(3, side, side)
    pieces = pieces.reshape(-1, 1, side, side)
    chosen = pieces[:: len(pieces) // count][:count].contiguous()
    return Case((_learned("G:8x8x32")[: setting.pick(32, 4)],), chosen, 8, 0.05)


def grey(setting: Setting) -> Case:
    side = setting.pick(256, 24)
    detail = _detail(photograph(setting)[None, None])[..., 128 : 128 + side, 128 : 128 + side]
    return Case((_learned("G:8x8x64")[: setting.pick(64, 4)],), detail, 7, 0.05)


def colour(setting: Setting) -> Case:
    side = setting.pick(256, 24)
    detail = _detail(colour_photograph()[None])[..., :side, 128 : 128 + side]
    return Case((_learned("RGB:8x8x3x64")[: setting.pick(64, 4)],), detail, 7, 0.05)


def long_signal(setting: Setting) -> Case:
    return _synthetic(setting.pick(32, 4), (64,), (setting.pick(2**18, 2**11) - 128,), 64)


def volume(setting: Setting) -> Case:
    return _synthetic(setting.pick(16, 2), (5, 5, 5), setting.pick((40, 40, 40), (4, 24, 24)), 4)


def photograph(setting: Setting) -> Tensor:
    """Grey, 512×512, in [0, 1]."""
    if setting.image is None:
        return torch.from_numpy(data.camera()) / 255
    return mirrored(read_image(setting.image).mean(0, keepdim=True), 512, 512)[0]


def colour_photograph() -> Tensor:
    return torch.from_numpy(data.astronaut()).permute(2, 0, 1) / 255


def mirrored(image: Tensor, height: int, width: int) -> Tensor:
    """``(C, H, W)``, cropped or extended by reflection to this size."""
    image = image[:, :height, :width]
    missing = ((0, 0), (0, height - image.shape[1]), (0, width - image.shape[2]))
    return torch.from_numpy(np.pad(image.numpy(), missing, "symmetric"))


def _detail(images: Tensor) -> Tensor:
    """Without the smooth part, which these dictionaries have no filter for."""
    return images - torch.from_numpy(ndimage.gaussian_filter(images.numpy(), (0, 0, 3, 3)))


def _learned(name: str) -> Tensor:
    """One of the dictionaries that SPORCO ships."""
    from sporco.util import convdicts

    filters = torch.from_numpy(convdicts()[name]).float()
    filters = filters.reshape(*filters.shape[:2], -1, filters.shape[-1])
    return filters.permute(3, 2, 0, 1).contiguous()


def _synthetic(count: int, kernel: tuple[int, ...], size: tuple[int, ...], padding: int) -> Case:
    """Random unit-norm filters, and a signal made of them with one code in a thousand."""
    filters = functional.normalize(_normal(count, int(np.prod(kernel)))).view(count, 1, *kernel)
    codes = _normal(1, count, *(n + k - 1 for n, k in zip(size, kernel, strict=True)))
    convolve = functional.conv1d if len(size) == 1 else functional.conv3d
    signal = convolve(codes * (codes.abs() > 3.29) / 3, filters.transpose(0, 1))
    return Case((filters,), signal, padding, 0.1)


def _normal(*shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape)))
