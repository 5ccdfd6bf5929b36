"""Complex tensors as pairs of real ones, for ONNX, whose exporter knows few complex operations."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_PRODUCTS = ("mul", "matmul", "einsum")


def as_complex(real: Tensor, imag: Tensor) -> Tensor:
    pair: Any = Pair if _exporting() else torch.complex
    return pair(real, imag)


def through(transform: Callable[..., Tensor], x: Any, *sizes: Any, **options: Any) -> Tensor:
    """Apply a function of ``torch.fft`` to a pair, since the ONNX exporter supports those."""
    if isinstance(x, Pair):
        x = torch.view_as_complex(torch.stack([x.real, x.imag], dim=-1))
    result = transform(x, *sizes, **options)
    if result.is_complex() and _exporting():
        return as_complex(*torch.view_as_real(result).unbind(-1))
    return result


class Pair:
    """Has the arithmetic of a complex tensor. Any other method is taken to be linear."""

    def __init__(self, real: Tensor, imag: Tensor) -> None:
        self.real, self.imag = real, imag

    def conj(self) -> "Pair":
        return Pair(self.real, -self.imag)

    def __len__(self) -> int:
        return len(self.real)

    def __getitem__(self, index: Any) -> "Pair":
        return Pair(self.real[index], self.imag[index])

    def __neg__(self) -> "Pair":
        return Pair(-self.real, -self.imag)

    def __add__(self, other: Any) -> "Pair":
        if isinstance(other, Pair):
            return Pair(self.real + other.real, self.imag + other.imag)
        real = self.real + other
        return Pair(real, self.imag.expand_as(real))

    def __sub__(self, other: Any) -> "Pair":
        return self + -other

    def __mul__(self, other: Any) -> "Pair":
        return _product(torch.mul, self, other)

    def __truediv__(self, real: Tensor) -> "Pair":
        return Pair(self.real / real, self.imag / real)

    def __matmul__(self, other: Any) -> "Pair":
        return _product(torch.matmul, self, other)

    def __getattr__(self, name: str) -> Any:
        first, second = getattr(self.real, name), getattr(self.imag, name)
        if callable(first):
            return lambda *args, **kwargs: _paired(first(*args, **kwargs), second(*args, **kwargs))
        return _paired(first, second)

    @classmethod
    def __torch_function__(cls, function: Any, _: Any, args: Any, kwargs: Any = None) -> Any:
        name, kwargs = function.__name__.strip("_"), kwargs or {}
        if name in _PRODUCTS:
            return _product(lambda a, b: function(*args[:-2], a, b), *args[-2:])
        if name == "cat":
            parts = [x.real for x in args[0]], [x.imag for x in args[0]]
            return Pair(*(function(part, *args[1:], **kwargs) for part in parts))
        if name == "zeros_like":
            return Pair(function(args[0].real), function(args[0].real))
        raise NotImplementedError(f"ONNX export has no complex {name}")


def _exporting() -> bool:
    return torch.compiler.is_compiling() and torch.onnx.is_in_onnx_export()


def _product(times: Callable[[Any, Any], Tensor], a: Any, b: Any) -> Pair:
    if not isinstance(a, Pair):
        return Pair(times(a, b.real), times(a, b.imag))
    if not isinstance(b, Pair):
        return Pair(times(a.real, b), times(a.imag, b))
    real = times(a.real, b.real) - times(a.imag, b.imag)
    return Pair(real, times(a.real, b.imag) + times(a.imag, b.real))


def _paired(real: Any, imag: Any) -> Any:
    if isinstance(real, tuple) and isinstance(real[0], Tensor):
        return tuple(map(Pair, real, imag))
    return Pair(real, imag) if isinstance(real, Tensor) else real
