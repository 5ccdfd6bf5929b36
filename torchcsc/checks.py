"""Argument checks. Each error names the argument, what came and what was expected."""

import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsc.runtime import converted, has_values, working_dtype

MOST_STAGES = 2000  # More would take minutes to build, and could not be trained.
_passing = ContextVar("passing", default=False)


def as_tensor(name: str, value: Any, like: Tensor | None = None, complex: bool = False) -> Tensor:
    """Convert a tensor, an array or numbers to the real dtype and the device of ``like``."""
    like = None if like is None else like.real
    if like is not None and isinstance(value, (int, float)):
        return like.new_full((), value)
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
            array = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
            value = torch.from_numpy(array)
        except (TypeError, ValueError):
            raise TypeError(
                f"{name} must be a tensor or numbers, got {type(value).__name__}"
            ) from None
    if value.is_complex() and not complex:
        raise TypeError(f"{name} must be real, got dtype {value.dtype}")
    return value if like is None else converted(value, like.device, like.dtype)


def real_array(name: str, value: Any) -> Tensor:
    """Return a floating-point tensor as it is, and anything else as float32.

    An array's float64 is NumPy's habit, not a wish, and Apple's MPS has no such type.
    """
    tensor = as_tensor(name, value)
    return tensor if isinstance(value, Tensor) and tensor.is_floating_point() else tensor.float()


def option(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def integer(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    if int(value) > most:
        raise ValueError(f"{name} must be at most {most}, got {value}")
    return int(value)


def dimensions(ndim: Any) -> int:
    if isinstance(ndim, bool) or ndim not in (2, 3):
        raise ValueError(f"ndim must be 2 or 3, got {ndim!r}")
    return int(ndim)


def for_each_axis(name: str, value: Any, ndim: int) -> tuple[int, ...]:
    """Positive integers, from one for all axes or one for each."""
    values = value if isinstance(value, (tuple, list)) else (value,) * ndim
    if len(values) != ndim:
        raise ValueError(f"{name} must be an integer or {ndim} of them, got {value!r}")
    return tuple(integer(name, each, 1) for each in values)


def between(name: str, value: Any, low: float, high: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not low < float(value) < high:
        bounds = f"finite and above {low}" if high == math.inf else f"between {low} and {high}"
        raise ValueError(f"{name} must be {bounds}, got {value}")
    return float(value)


@contextmanager
def passing_non_finite() -> Iterator[None]:
    """Let NaN and infinity pass in this thread, and so never wait for a device to look for them."""
    token = _passing.set(True)
    try:
        yield
    finally:
        _passing.reset(token)


def finite(name: str, value: Tensor, advice: str = "") -> None:
    if has_values(value) and not _passing.get() and not value.isfinite().all():
        count = int((~value.isfinite()).sum())
        raise ValueError(f"{name} must be finite, got {count} NaN or infinite values{advice}")


def nonnegative(name: str, value: Tensor, strictly: bool = False) -> None:
    finite(name, value)
    if has_values(value) and (value <= 0 if strictly else value < 0).any():
        expected = "positive" if strictly else "non-negative"
        raise ValueError(f"{name} must be {expected}, got {float(value.detach().min()):g}")


def broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(a == 1 or a == b for a, b in pairs)


def floating(name: str, signal: Any, complex: bool = True) -> Tensor:
    if not isinstance(signal, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(signal).__name__}")
    if signal.is_complex() and not complex:
        raise TypeError(f"{name} must be real, got dtype {signal.dtype}")
    if not (signal.is_floating_point() or signal.is_complex()):
        raise TypeError(f"{name} must have a floating-point dtype, got {signal.dtype}")
    return signal


def batched(name: str, signal: Any, ndim: int, complex: bool = False) -> Tensor:
    """Check a signal with ``ndim`` spatial axes, and give it a batch axis if it has none."""
    signal = floating(name, signal, complex)
    if signal.ndim not in (ndim + 1, ndim + 2) or 0 in signal.shape[-ndim - 1 :]:
        axes = ("length", "height, width", "depth, height, width")[ndim - 1]
        raise ValueError(
            f"{name} must have {ndim + 2} dimensions (batch, channels, {axes}), or {ndim + 1} "
            f"without the batch, and at least one sample; got shape {tuple(signal.shape)}"
        )
    return signal if signal.ndim == ndim + 2 else signal.unsqueeze(0)


def filters_come_first(dictionary: Tensor, signal: Any, groups: int) -> None:
    """Raise with advice if the signal does not fit a dictionary that looks like SPORCO's array."""
    shape, ndim = tuple(dictionary.shape), dictionary.ndim - 2
    if shape[0] != shape[1] or shape[-1] == shape[-2]:
        return
    advice = (
        f". The dictionary {shape} is read as (filters, channels, *kernel); if it is SPORCO's "
        "array, whose filters come last, convert it with torchcsc.interop.from_sporco"
    )
    try:
        matches_dictionary(batched("signal", signal, ndim, complex=True), dictionary, groups)
    except ValueError as error:
        raise ValueError(f"{error}{advice}") from None


def matches_dictionary(signal: Tensor, dictionary: Tensor, groups: int = 1) -> None:
    channels, expected = signal.shape[1], dictionary.shape[1] * groups
    if channels != expected:
        raise ValueError(f"signal has {channels} channels but the dictionary has {expected}")
    if working_dtype(signal.real.dtype) != working_dtype(dictionary.real.dtype):
        raise TypeError(
            f"signal has dtype {signal.dtype} but the dictionary has {dictionary.dtype}; "
            "convert one of them with .to()"
        )
    if signal.device != dictionary.device:
        raise ValueError(
            f"signal is on device {signal.device} but the dictionary is on {dictionary.device}; "
            "move one of them with .to()"
        )


def observed(name: str, signal: Tensor, mask: Any) -> tuple[Tensor, Tensor | None]:
    """The signal in working precision and zero under zeros of the mask, and the mask."""
    signal = signal if signal.is_complex() else signal.to(working_dtype(signal.dtype))
    if mask is not None:
        mask = as_tensor("mask", mask, signal)
        if not broadcasts(tuple(mask.shape), tuple(signal.shape)):
            raise ValueError(
                f"mask has shape {tuple(mask.shape)}, which does not broadcast to the {name}'s "
                f"shape {tuple(signal.shape)}"
            )
        nonnegative("mask", mask)
        mask = mask.reshape(*[1] * (signal.ndim - mask.ndim), *mask.shape)
        signal = torch.where(mask > 0, signal, 0)
    finite(name, signal, " among the observed samples; set mask to 0 there")
    return signal, mask


def point_spread(psf: Tensor, ndim: int) -> Tensor:
    """One PSF or one per sample, as ``(batch or 1, 1, *kernel)``."""
    per_channel = psf.ndim == ndim + 2 and psf.shape[1] != 1
    if not ndim <= psf.ndim <= ndim + 2 or per_channel or 0 in psf.shape[-ndim:]:
        raise ValueError(
            f"psf must have {ndim} dimensions, or a batch axis before them for one PSF per "
            f"sample; got shape {tuple(psf.shape)}"
        )
    finite("psf", psf)
    psf = psf.reshape(-1, 1, *psf.shape[-ndim:])
    if has_values(psf):
        total, size = psf.detach().flatten(1).sum(1), psf.detach().flatten(1).abs().sum(1)
        if (total.abs() <= 1e-5 * size).any():
            raise ValueError("psf sums to zero; expected a positive sum, usually 1")
    return psf


def one_or_each(name: str, count: int, batch: int) -> None:
    if count not in (1, batch):
        raise ValueError(f"{name} is given for {count} samples; expected 1, or the batch's {batch}")


def scalar(name: str, given: Any, like: Tensor, positive: bool) -> Tensor:
    value = as_tensor(name, given, like)
    if value.numel() != 1:
        raise ValueError(f"{name} must be one number, got shape {tuple(value.shape)}")
    nonnegative(name, value, strictly=positive)
    return value.reshape(()) if value.ndim else value


def noise_levels(noise: Any, signal: Tensor) -> Tensor:
    """One positive standard deviation for each sample."""
    level = as_tensor("noise", noise, signal).reshape(-1)
    nonnegative("noise", level)
    one_or_each("noise", len(level), len(signal))
    return level.expand(len(signal)).clamp_min(1e-6)
