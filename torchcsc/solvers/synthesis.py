"""The dictionary as a linear operator, from codes to signals."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchcsc import checks
from torchcsc.backends.bank import Bank, Request
from torchcsc.backends.choice import linear_bank
from torchcsc.ops.boundary import Window
from torchcsc.ops.complex_maps import to_complex, to_real
from torchcsc.ops.scales import Layout
from torchcsc.runtime import full_precision, has_values, working_dtype
from torchcsc.solvers.arguments import Formulation, real_scales, window_for


class Synthesis:
    """A layer's ``D`` for signals of one size. It always uses the layer's present filters.

    Codes lie on the grid of ``solution.codes``, which goes beyond the frame. Both methods take any
    batch or none, and have gradients.
    """

    def __init__(
        self, size: Sequence[int], parts: Callable[[], tuple[Tensor, Layout, Formulation]]
    ) -> None:
        self.size, self._parts = tuple(size), parts

    def A(self, codes: Tensor) -> Tensor:
        """Return the signal ``(B, C, *size)`` that the codes ``(B, M, *grid)`` stand for."""
        dictionary, _, form = self._parts()
        maps = checks.batched("codes", codes, len(self.size), complex=True)
        is_complex = maps.is_complex() or dictionary.is_complex()
        with full_precision(maps.device, convolutions=True):
            bank, window, like = self._bank(len(maps), is_complex)
            maps = real_codes(
                "codes", maps, len(dictionary), form.geometry.of_codes(window), like, is_complex
            )
            signal = bank.synthesise(maps, like)
        signal = signal if signal.shape[2:] == self.size else window.cropped_copy(signal)
        return _as_given(signal, codes, is_complex)

    def A_adjoint(self, signal: Tensor) -> Tensor:
        """Return the correlations of the signal with the filters, at the places of the codes."""
        dictionary, _, form = self._parts()
        images = checks.batched("signal", signal, len(self.size), complex=True)
        checks.matches_dictionary(images, dictionary, form.geometry.groups)
        if images.shape[2:] != self.size:
            raise ValueError(f"signal has size {tuple(images.shape[2:])}; expected {self.size}")
        is_complex = images.is_complex() or dictionary.is_complex()
        with full_precision(images.device, convolutions=True):
            bank, window, like = self._bank(len(images), is_complex)
            images = (to_real(images) if is_complex else images).to(like.dtype)
            images = images if images.shape == like.shape else window.pad(images)
            maps = bank.analyse(images.contiguous(), len(dictionary) * (1 + is_complex))
        return _as_given(maps.contiguous(), signal, is_complex)

    def _bank(self, batch: int, is_complex: bool) -> tuple[Bank, Window, Tensor]:
        """Return the back end, the signal's place on its grid, and an image such as it takes."""
        dictionary, layout, form = self._parts()
        scales = real_scales(dictionary, layout, form.geometry, is_complex)
        channels = scales[0].shape[1] * form.geometry.groups
        window, padded = window_for((channels, *self.size), dictionary.shape[2:], form)
        like = scales[0].new_zeros(batch, channels, *(window.grid if padded else self.size))
        frame, eager = None if padded else window, has_values(like, *scales)
        request = Request(scales, like, form.geometry, frame, eager=eager)
        return linear_bank(request, form.backend), window, like


def real_codes(
    name: str, codes: Tensor, filters: int, window: Window, like: Tensor, is_complex: bool
) -> Tensor:
    """Check a user's batch of codes on the grid, and return them as the solver holds them."""
    if codes.shape[1:] != (filters, *window.grid):
        cropped = codes.shape[1:] == (filters, *window.size)
        raise ValueError(
            f"{name} has {codes.shape[1]} maps of size {tuple(codes.shape[2:])}; expected "
            f"{filters} of size {window.grid}, as in solution.codes"
            + ". The layer's output lacks the codes beyond the frame, which the border needs"
            * cropped
        )
    if codes.is_complex() and not is_complex:
        raise TypeError(f"{name} must be real, as the problem is; got dtype {codes.dtype}")
    if (working_dtype(codes.real.dtype), codes.device) != (like.dtype, like.device):
        raise TypeError(
            f"{name} has dtype {codes.dtype} on {codes.device}, but the dictionary has "
            f"{like.dtype} on {like.device}; convert one of them with .to()"
        )
    return (to_real(codes) if is_complex else codes).to(like.dtype)


def _as_given(result: Tensor, given: Any, is_complex: bool) -> Tensor:
    """Give a real batch the type of the argument, and no batch axis if that had none."""
    result = to_complex(result) if is_complex else result.to(given.dtype)
    return result if given.ndim == result.ndim else result[0]
