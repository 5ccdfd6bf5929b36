"""Between the light that a camera blurs and the code that it stores."""

import torch
from torch import Tensor


def srgb_to_light(code: Tensor) -> Tensor:
    return torch.where(code <= 0.04045, code / 12.92, ((code + 0.055).abs() / 1.055) ** 2.4)


def light_to_srgb(light: Tensor) -> Tensor:
    return torch.where(light <= 0.0031308, 12.92 * light, 1.055 * light.abs() ** (1 / 2.4) - 0.055)
