"""Point spread functions (PSFs) of common blurs.

Each builder returns a float32 ``(h, w)`` tensor that sums to 1, centred on ``(h // 2, w // 2)``.
"""

import math
import numbers

import torch
from torch import Tensor

_MAX_SIDE = 4097  # far above any real blur; a slip of the keyboard must not exhaust memory


def gaussian_psf(sigma: float, size: int | None = None) -> Tensor:
    """Gaussian blur, sampled at pixel centres like ``scipy.ndimage.gaussian_filter``.

    Args:
        sigma: Standard deviation in pixels.
        size: Side of the square result. By default it reaches ``4 * sigma`` from the centre.

    Example:
        >>> gaussian_psf(1.5).shape
        torch.Size([13, 13])
    """
    sigma = _positive("sigma", sigma)
    if size is None:
        _check_side("sigma", sigma, 8 * sigma + 1)
        size = 2 * int(4 * sigma + 0.5) + 1
    elif isinstance(size, bool) or not isinstance(size, numbers.Integral):
        raise TypeError(f"size must be an integer, got {size!r}")
    elif size < 1:
        raise ValueError(f"size must be at least 1, got {size}")
    _check_side("size", size, size)
    profile = torch.exp(-0.5 * ((_arange(size) - size // 2) / sigma) ** 2)
    return _normalised(torch.outer(profile, profile))


def disk_psf(radius: float) -> Tensor:
    """Defocus blur: each pixel is weighted by the exact area of it that the disk covers.

    Args:
        radius: Radius in pixels.

    Example:
        >>> disk_psf(3).shape
        torch.Size([7, 7])
    """
    radius = _positive("radius", radius)
    _check_side("radius", radius, 2 * radius + 1)
    half = math.ceil(radius - 0.5)
    edges = ((_arange(2 * half + 2) - half - 0.5) / radius).clamp(-1, 1)
    # Signed area of the unit disk inside the rectangle from the centre to each pixel corner.
    x, y = edges.abs()[None, :], edges.abs()[:, None]
    flat = torch.minimum(x, (1 - y**2).sqrt())  # up to here the rectangle's top lies in the disk
    area = flat * y + _area_under_circle(x) - _area_under_circle(flat)
    area = area * torch.outer(edges.sign(), edges.sign())
    return _normalised(area.diff(dim=0).diff(dim=1))


def motion_psf(length: float, angle: float = 0.0) -> Tensor:
    """Straight motion at constant speed, anti-aliased.

    Along an axis, an odd whole ``length`` gives that many equal taps.

    Args:
        length: Length of the streak in pixels; 1 or less is no blur.
        angle: Direction in degrees, anticlockwise from horizontal as the image is displayed.

    Example:
        >>> motion_psf(5)
        tensor([[0.2000, 0.2000, 0.2000, 0.2000, 0.2000]])
    """
    length = _positive("length", length)
    _check_side("length", length, length + 2)
    radians = math.radians(_finite("angle", angle) % 180)
    cos, sin = math.cos(radians), math.sin(radians)
    reach = max(length - 1, 0) / 2  # from the centre to the middle of the last pixel
    half_height, half_width = (math.ceil(reach * abs(step) - 1e-9) for step in (sin, cos))
    up = half_height - _arange(2 * half_height + 1)[:, None]
    right = _arange(2 * half_width + 1)[None, :] - half_width
    beyond_end = ((right * cos + up * sin).abs() - reach).clamp(min=0)
    distance = torch.hypot(beyond_end, up * cos - right * sin)
    return _normalised(1 - distance)


def _arange(count: int) -> Tensor:
    return torch.arange(count, dtype=torch.float64)


def _area_under_circle(x: Tensor) -> Tensor:
    return (x * (1 - x**2).sqrt() + x.asin()) / 2


def _normalised(weights: Tensor) -> Tensor:
    weights = torch.where(weights > 1e-12 * weights.max(), weights, 0)
    return (weights / weights.sum()).float()


def _finite(name: str, value: float) -> float:
    if isinstance(value, bool | str) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}")
    return float(value)


def _positive(name: str, value: float) -> float:
    value = _finite(name, value)
    if value <= 0:
        raise ValueError(f"{name} must be positive, got {value:g}")
    return value


def _check_side(name: str, value: float, side: float) -> None:
    if side > _MAX_SIDE:
        raise ValueError(f"{name} {value:g} gives a PSF more than {_MAX_SIDE} pixels wide")
