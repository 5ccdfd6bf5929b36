"""The sparse coding layer that takes the place of one convolution."""

import sys
import warnings
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchcsc import checks
from torchcsc.convert import fade
from torchcsc.layer import MaskedCSC
from torchcsc.ops.boundary import Window
from torchcsc.ops.gram import CORRELATE
from torchcsc.runtime import has_values, maybe_any

Convolution = nn.Conv1d | nn.Conv2d | nn.Conv3d
# These buffers exist only after calibration, or with a fade-in.
OPTIONAL = ("scale", "filter_norms", "fade_steps", "steps_taken")
# These modules of torch look for a parameter that is named "weight", and read it first.
CONSTRAINTS = [f"torch.nn.utils.{name}" for name in ("prune", "weight_norm", "parametrizations")]


class CSCConv(MaskedCSC):
    """Returns the codes at the places where a convolution has its outputs, plus its bias.

    After calibration the codes are multiplied by ``scale``. With ``fade_steps``, the output starts
    as the convolution's, and moves linearly to the codes over so many optimiser steps.
    """

    scale: Tensor
    filter_norms: Tensor  # what unit_norm divided the convolution's filters by
    fade_steps: Tensor
    steps_taken: Tensor
    used: Tensor  # whether it has run in training since the last optimiser step
    _unchecked_name: str | None  # until its codes have been checked for being all zero

    def __init__(
        self, convolution: Convolution, name: str = "", fade_steps: int = 0, /, **options: Any
    ) -> None:
        geometry = {key: getattr(convolution, key) for key in ("stride", "dilation", "groups")}
        super().__init__(convolution.weight.detach(), **geometry, **options)
        weights = [x for key, x in convolution.named_parameters() if key != "bias"]
        if not any(x.requires_grad for x in weights):
            self.requires_grad_(False)
        bias = convolution.bias  # Under a constraint it is a computed tensor.
        own = bias is None or isinstance(bias, nn.Parameter)
        self.bias = bias if own else nn.Parameter(cast(Tensor, bias).detach().clone())
        self._unchecked_name = name
        self.train(convolution.training)
        self._grid_padding, self.padding_mode = self.padding, convolution.padding_mode
        self.padding = convolution.padding  # type: ignore[assignment]
        # For each axis, how far the first and the last output's origins lie outside the input.
        self.overhangs = []
        self._widths: list[int] = []  # the convolution's padding, for functional.pad
        for axis, k in enumerate(convolution.kernel_size):
            step, padding = convolution.dilation[axis], convolution.padding
            span, origin = step * (k - 1), step * (k // 2)
            if isinstance(padding, str):
                total = span if padding == "same" else 0
            else:
                total = 2 * padding[axis]
            self._widths[:0] = total // 2, total - total // 2
            total = total if self.padding_mode == "zeros" else 0
            self.overhangs.append((total // 2 - origin, total - total // 2 - span + origin))
        if fade_steps:
            self.register_buffer("filter_norms", norm_ratios(convolution.weight, self.dictionary))
            fade.start_fade(self, fade_steps, self.dictionary.device)

    @property
    def weight(self) -> Tensor:
        """The filters. Assigning them works, but torch's constraints need their own name."""
        caller = "" if torch.compiler.is_compiling() else sys._getframe(1).f_globals.get("__name__")
        if caller in CONSTRAINTS:
            raise ValueError("this layer's weight is named 'dictionary'; give that name instead")
        return self.dictionary

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "weight" and value.shape != self.dictionary.shape:
            shapes = tuple(self.dictionary.shape), tuple(value.shape)
            raise ValueError(f"weight must keep its shape {shapes[0]}, got {shapes[1]}")
        super().__setattr__("dictionary" if name == "weight" else name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if hasattr(self, "fade_steps"):
            fade.follow_optimisers(self)

    @property
    def in_channels(self) -> int:
        return self.dictionary.shape[1] * self.groups

    @property
    def out_channels(self) -> int:
        return len(self.dictionary)

    @property
    def kernel_size(self) -> tuple[int, ...]:
        return tuple(self.dictionary.shape[2:])

    def forward(self, signal: Tensor, mask: Tensor | None = None) -> Tensor:  # type: ignore[override]
        output = self.codes(signal, mask)
        if self._unchecked_name is not None and self.training and has_values(output):
            self._warn_if_dead(output)
        if hasattr(self, "scale"):
            output = output * self._per_filter(self.scale, output)
        if hasattr(self, "fade_steps"):
            output = self._faded_in(output, signal, mask)
        if self.bias is None:
            return output.contiguous()
        return output + self._per_filter(self.bias, output)

    def codes(self, signal: Tensor, mask: Tensor | None = None) -> Tensor:
        """Return the codes in the shape of the convolution's output."""
        if self.padding_mode != "zeros":
            if mask is not None:
                mask = checks.as_tensor("mask", mask, signal).expand_as(signal)
                mask = functional.pad(mask, self._widths, self.padding_mode)
            signal = functional.pad(signal, self._widths, self.padding_mode)
        size, strides = signal.shape[-len(self.overhangs) :], self._form().geometry.stride
        offsets, lengths, skipped, counts = [], [], [], []
        for n, stride, (before, after) in zip(size, strides, self.overhangs, strict=True):
            offsets.append(before if before >= 0 else before % stride)
            lengths.append(offsets[-1] + n + max(after, 0))
            skipped.append((offsets[-1] - before) // stride)
            counts.append((before + n + after - 1) // stride + 1)
        if min(counts) < 1:
            raise ValueError(f"signal of size {tuple(size)} is smaller than the filters")
        if tuple(lengths) != size:
            window = Window(tuple(size), tuple(offsets), tuple(lengths))
            seen = torch.ones_like(signal) if mask is None else mask.expand_as(signal)
            signal, mask = window.pad(signal), window.pad(seen)
        return Window(tuple(counts), tuple(skipped), ()).crop(super().forward(signal, mask))

    def correlations(self, signal: Tensor, mask: Tensor | None = None) -> Tensor:
        """Return what a convolution with the present filters and no bias gives."""
        if mask is not None:
            signal = torch.where(mask > 0, signal, 0)
        mode = "constant" if self.padding_mode == "zeros" else self.padding_mode
        signal, geometry = functional.pad(signal, self._widths, mode), self._form().geometry
        return CORRELATE[len(self.overhangs) - 1](
            signal, self.dictionary, None, geometry.stride, 0, geometry.dilation, geometry.groups
        )

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, weight is named 'dictionary'"  # torch's errors show this.

    def _faded_in(self, sparse: Tensor, signal: Tensor, mask: Tensor | None) -> Tensor:
        if self.training and any(x.requires_grad for x in self.parameters() if x is not self.bias):
            self.used.fill_(1)
        gate = fade.gate_of(self)
        if not maybe_any(gate < 1):
            return sparse
        dense = self.correlations(signal, mask)
        dense = dense * self._per_filter(self.filter_norms, dense)
        return torch.lerp(dense, sparse.to(dense.dtype), gate.to(dense.dtype))

    def _per_filter(self, values: Tensor, like: Tensor) -> Tensor:
        return values.to(like.dtype).view(-1, *[1] * len(self.overhangs))

    def _warn_if_dead(self, codes: Tensor) -> None:
        name, self._unchecked_name = self._unchecked_name, None
        if codes.numel() and not codes.any():
            warnings.warn(
                f"the codes of layer {name!r} are all zero on its first training batch, so no "
                "gradient passes through them; give replace_convolutions a typical batch as "
                f"example=, or a lam below the present {float(self.lam.detach()):.3g}",
                stacklevel=2,
            )

    def _is_in_a_network(self, signal: Any) -> bool:
        return True

    def _padding(self) -> Any:
        # A convolution's padding is never a number or "auto", so those are meant for the solver.
        inherited = isinstance(self.padding, tuple) or self.padding in ("same", "valid")
        return self._grid_padding if inherited else self.padding

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        """Take on a stored calibration and fade-in, so that loading needs no example."""
        for key in OPTIONAL:
            if prefix + key in state and not hasattr(self, key):
                stored = state[prefix + key]
                dtype = self.dictionary.real.dtype if stored.is_floating_point() else stored.dtype
                self.register_buffer(key, stored.to(self.dictionary.device, dtype, copy=True))
        if prefix + "gate" in state and not hasattr(self, "gate"):
            self.gate = nn.Parameter(self.dictionary.real.new_zeros(1).detach(), False)
        if hasattr(self, "fade_steps"):
            fade.follow_optimisers(self)
        super()._load_from_state_dict(state, prefix, *rest)


def norm_ratios(filters: Tensor, others: Tensor) -> Tensor:
    """Return each filter's norm over that of its counterpart, or 1 where that is zero."""
    norms, divisors = (x.detach().flatten(1).norm(dim=1) for x in (filters, others))
    return torch.where(divisors > 0, norms.to(divisors) / divisors, 1)
