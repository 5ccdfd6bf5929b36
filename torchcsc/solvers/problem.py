"""What is being solved, and what the iteration carries from one step to the next."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchcsc.backends.bank import Bank, Codes, Request, Shrinkage
from torchcsc.ops.boundary import Window
from torchcsc.ops.fourier import Filter, convolve
from torchcsc.ops.geometry import Geometry
from torchcsc.ops.sampling import Sampling
from torchcsc.ops.scales import Scales
from torchcsc.runtime import has_values
from torchcsc.solvers.measurement import Measurement
from torchcsc.terms import FIDELITIES, Fidelity, Modulus, Penalty


class Problem(NamedTuple):
    """Minimise ``½‖W(HDx − s)‖² + Σ sparsity · |x|`` on a periodic grid, or the given terms."""

    scales: Scales  # D
    signal: Tensor  # s: (batch, channels, *grid), zero where W is
    weight: Tensor  # W², or W with another fidelity: like the signal
    sparsity: Tensor  # λα: (batch or 1, filters, 1, ...), or with the grid's axes
    blur: Tensor | None  # H: (batch or 1, 1, *frequencies)
    nonnegative: bool = False
    geometry: Geometry = Geometry()
    frame: Window | None = None  # if images are not padded, their place on the grid
    fidelity: Fidelity = FIDELITIES["l2"]
    penalty: Penalty | None = None
    sampling: Sampling | None = None  # the regular pattern among the mask's samples, if it has one
    # With any other operator, this is the data term. The signal and the weight then only show its
    # scale: they are a first guess, and the data term's curvature.
    measurement: Measurement | None = None

    def is_complex(self) -> bool:
        return isinstance(self.penalty, Modulus)

    def lattice(self) -> Sampling | None:
        """Return the sampling if the x-step can take it in, which saves most iterations."""
        usable = self.sampling is not None and self.sampling.is_lattice()
        return self.sampling if usable and self.geometry.phases == 1 else None

    def blurred(self, image: Tensor) -> Tensor:
        """Apply ``H``, which includes the lattice."""
        image, lattice = convolve(image, self.blur), self.lattice()
        return image if lattice is None else image * lattice.mask

    def blur_adjoint(self, image: Tensor) -> Tensor:
        image = image if (lattice := self.lattice()) is None else image * lattice.mask
        return image if self.blur is None else convolve(image, self.blur.conj())

    def blur_operators(self) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        """Return ``blurred`` and ``blur_adjoint``, prepared for many calls."""
        if self.blur is None or self.lattice() is not None:
            return self.blurred, self.blur_adjoint
        grid = self.signal.shape[2:]
        return Filter(self.blur, grid), Filter(self.blur.conj(), grid)

    def gradient(self, blurred: Tensor) -> Tensor:
        """Return the gradient of the squared error in ``HDx``."""
        if self.measurement is not None:
            return self.measurement.gradient(blurred)
        return self.weight * (blurred - self.signal)

    def plain_scales(self) -> Scales:
        return tuple(self.geometry.plain(scale) for scale in self.scales)

    def code_grid(self) -> tuple[int, ...]:
        grid = tuple(self.signal.shape[2:]) if self.frame is None else self.frame.grid
        return self.geometry.of_codes(Window(grid, grid, grid)).grid

    def shrinkage(self, penalties: "Penalties", gain: Tensor, relaxation: float) -> Shrinkage:
        rho, penalty = per_sample(penalties.codes(), self.signal), self.penalty
        plain = Shrinkage(per_sample(gain, rho), self.sparsity / rho, relaxation, self.nonnegative)
        if penalty is None:
            return plain
        return plain._replace(prox=lambda x, last: penalty.prox(x, 1 / rho, self.sparsity, last))

    def request(self, recording: bool) -> Request:
        """Describe the work on the code maps, which autograd may be ``recording``."""
        return Request(
            self.scales,
            self.signal,
            self.geometry,
            self.frame,
            recording,
            eager=has_values(*self.tensors()),
            has_prox=self.penalty is not None,
            has_threshold_maps=math.prod(self.sparsity.shape[2:]) > 1,
        )

    def tensors(self) -> list[Tensor]:
        blur = [] if self.blur is None else [self.blur]
        return [*self.scales, self.signal, self.weight, self.sparsity, *blur]

    def objective(self, codes: Tensor, blurred: Tensor) -> Tensor:
        """Its value for each sample, given ``x`` and ``HDx``."""
        if self.measurement is not None:
            misfit = self.measurement.cost(blurred)
        else:
            misfit = (self.weight * self.fidelity.cost(blurred, self.signal)).flatten(1).sum(1)
        if self.penalty is not None:
            return misfit + self.penalty.cost(codes, self.sparsity).flatten(1).sum(1)
        # Map by map, so that no second tensor of the codes' size is made.
        size = 1 if codes.is_cpu and codes.numel() > 2**22 else codes.shape[1]
        for maps, sparsity in zip(codes.split(size, 1), self.sparsity.split(size, 1), strict=True):
            misfit = misfit + (sparsity * maps.abs()).flatten(1).sum(1)
        return misfit


class Penalties(NamedTuple):
    """The ADMM penalties ρ of the two splits."""

    fit: Tensor  # (batch or 1,)
    ratio: Tensor  # (batch or 1, filters); samples that share it share MD's linear system

    def codes(self) -> Tensor:  # no property, which torch 2.9 cannot compile
        return self.fit.unsqueeze(1) * self.ratio


class State(NamedTuple):
    """The ADMM variables, with the dual ``u0`` held as an image instead of as code maps."""

    codes: Codes  # y0
    anchor: Codes  # the sparse part of what the next step thresholds; y0 at relaxation 1
    pull: Tensor  # q: the dense part of that is gain · DᵀHᵀq
    synthesis: Tensor  # D y0
    blurred: Tensor  # HD y0
    unshrunk: Tensor  # HD (y0 + u0)
    fit: Tensor  # y1
    fit_dual: Tensor  # u1


Stepped = tuple[State, Tensor | None]  # the next state and, if measured, how far each map moved


class Iteration(Protocol):
    """One step of a solver. Steps are numbered from 1, and 0 is one at the fixed point."""

    bank: Bank

    def __call__(self, state: State, iteration: int = 0, measure: bool = False) -> Stepped: ...

    def start(self, guess: Tensor) -> Tensor:
        """Return the first ``y1``, given a guess at the signal on the whole grid."""


def starting_state(codes: Codes, anchor: Codes, fit: Tensor) -> State:
    """The state with zero duals, given zero codes."""
    zero = torch.zeros_like(fit)
    return State(codes, anchor, zero, zero, zero, zero, fit, zero)


def flatten(state: State) -> list[Tensor]:
    return [*state.codes, *state.anchor, *state[2:]]


def unflatten(tensors: list[Tensor]) -> State:
    pieces = (len(tensors) - len(State._fields) + 2) // 2
    codes, anchor = tuple(tensors[:pieces]), tuple(tensors[pieces : 2 * pieces])
    return State(codes, anchor, *tensors[2 * pieces :])


def per_sample(values: Tensor, like: Tensor) -> Tensor:
    """Append axes of size 1, to broadcast against ``like``."""
    return values.reshape(*values.shape, *[1] * (like.ndim - values.ndim))
