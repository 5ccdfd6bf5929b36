"""Complex signals and filters as real ones with twice the channels, which the solvers work on.

Channel ``2c`` holds the real part of channel ``c``, and channel ``2c + 1`` its imaginary part.
"""

import torch
from torch import Tensor


def to_real(x: Tensor) -> Tensor:
    """Turn ``(batch, C, …)``, complex or not, into the real ``(batch, 2C, …)``."""
    imaginary = x.imag if x.is_complex() else torch.zeros_like(x)
    return torch.stack([x.real, imaginary], dim=2).flatten(1, 2)


def to_complex(x: Tensor) -> Tensor:
    """Undo ``to_real``."""
    return torch.complex(x[:, 0::2], x[:, 1::2])


def real_filters(filters: Tensor) -> Tensor:
    """Turn ``(M, C, …)`` into ``(2M, 2C, …)``: each filter, followed by ``i`` times that filter."""
    real, imaginary = to_real(filters).unflatten(1, (-1, 2)).unbind(2)
    rows = torch.stack([real, imaginary], dim=2), torch.stack([-imaginary, real], dim=2)
    return torch.stack(rows, dim=1).flatten(2, 3).flatten(0, 1)


def modulus(x: Tensor) -> Tensor:
    """Return the modulus of each pair of channels, in both of them. Its gradient is finite at 0."""
    real, imaginary = x.unflatten(1, (-1, 2)).unbind(2)
    nonzero = (real != 0) | (imaginary != 0)
    return (real.where(nonzero, 1).hypot(imaginary) * nonzero).repeat_interleave(2, 1)
