"""The base of operators that gather each sample from its surroundings, even beyond the frame."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.memory import require_memory
from torchcsc.ops.boundary import Window, fast_window
from torchcsc.parameters import StorableModule
from torchcsc.runtime import has_values, working_dtype

LinearMap = Callable[[Tensor], Tensor]


class Operator(Protocol):
    def A(self, signal: Any, /) -> Any: ...

    def A_adjoint(self, measurement: Any, /) -> Any: ...


class LocalOperator(StorableModule):
    """An operator under which nothing wraps around.

    A solver leaves the scene beyond the frame unknown. ``A`` alone takes it to be a mirror image.
    """

    ndim = 2
    factor = 1  # pixels of the signal for each sample of the measurement, along an axis

    def reach(self) -> tuple[int, ...]:
        """Return the size of the neighbourhood that one sample depends on."""
        raise NotImplementedError

    def on_grid(self, window: Window, like: Tensor) -> tuple[LinearMap, LinearMap]:
        """Return the map from a scene on the padded grid to its measurement, and the adjoint."""
        raise NotImplementedError

    def A(self, signal: Tensor) -> Tensor:
        """Measure a signal ``(B, C, *size)`` or ``(C, *size)``."""
        if isinstance(signal, Tensor) and signal.is_complex():
            return torch.complex(self.A(signal.real), self.A(signal.imag))
        batch = checks.batched("signal", signal, self.ndim).to(working_dtype(signal.dtype))
        window = self._window(tuple(batch.shape[2:]))
        measurement = self.on_grid(window, batch)[0](window.mirror(batch)).to(signal.dtype)
        return measurement if signal.ndim == batch.ndim else measurement[0]

    def A_adjoint(self, measurement: Tensor) -> Tensor:
        """Apply the adjoint of ``A``."""
        if isinstance(measurement, Tensor) and measurement.is_complex():
            return torch.complex(self.A_adjoint(measurement.real), self.A_adjoint(measurement.imag))
        batch = checks.batched("measurement", measurement, self.ndim)
        batch = batch.to(working_dtype(batch.dtype))
        window = self._window(tuple(n * self.factor for n in batch.shape[2:]))
        self._require_room(window.grid, batch)
        signal = window.mirror_adjoint(self.on_grid(window, batch)[1](batch)).to(measurement.dtype)
        return signal if measurement.ndim == batch.ndim else signal[0]

    def forward(self, signal: Tensor) -> Tensor:
        return self.A(signal)

    def _require_room(self, size: Sequence[int], measurement: Tensor) -> None:
        """Refuse to enlarge a measurement to a signal that memory cannot hold a few times."""
        if self.factor > 1 and has_values(measurement):
            shape = (*measurement.shape[:2], *size)
            task = f"enlarging by factor={self.factor} to the shape {shape}"
            needed = 6 * math.prod(shape) * measurement.element_size()
            require_memory(needed, measurement.device, task, "lower the factor or crop the signal")

    def _window(self, size: tuple[int, ...]) -> Window:
        if any(n % self.factor for n in size):
            raise ValueError(f"the signal's size {size} must be a multiple of {self.factor}")
        # The margin of four covers the rounding of the window's offset.
        return fast_window(size, (5,) * self.ndim, self.reach(), seam=0)
