"""The variables of an iteration, under the names that docs/method.md gives them."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchcsc.backends.bank import Bank, Codes


class Rho(NamedTuple):
    """The ADMM penalties: that of ``y1``, and those of the maps of ``y0`` as multiples of it."""

    y1: Tensor  # (batch or 1,)
    ratio: Tensor  # 1/κ: (batch or 1, filters); samples that share it share MD's linear system

    def y0(self) -> Tensor:  # no property, which torch 2.9 cannot compile
        return self.y1.unsqueeze(1) * self.ratio


class State(NamedTuple):
    """The ADMM variables. Neither ``x`` nor ``u0`` is stored, since images can stand for them."""

    y0: Codes  # the codes
    p: Codes  # The next step thresholds p + κ DᵀHᵀq. At a relaxation of 1, p is y0.
    q: Tensor
    Dy0: Tensor  # the image of the codes
    HDy0: Tensor  # that image, blurred
    T: Tensor  # HD (y0 + u0), the blurred image of the codes before thresholding
    y1: Tensor  # the copy of HDx that carries the data term
    u1: Tensor  # its scaled dual


Stepped = tuple[State, Tensor | None]  # the next state and, if measured, how far each map moved


class Iteration(Protocol):
    """One step of a solver. Steps are numbered from 1, and 0 is one at the fixed point."""

    bank: Bank

    def __call__(self, state: State, iteration: int = 0, measure: bool = False) -> Stepped: ...


def starting_state(y0: Codes, p: Codes, y1: Tensor) -> State:
    """Return the state with zero duals, given zero codes."""
    zero = torch.zeros_like(y1)
    return State(y0, p, zero, zero, zero, zero, y1, zero)


def flatten(state: State) -> list[Tensor]:
    return [*state.y0, *state.p, *state[2:]]


def unflatten(tensors: list[Tensor]) -> State:
    pieces = (len(tensors) - len(State._fields) + 2) // 2
    y0, p = tuple(tensors[:pieces]), tuple(tensors[pieces : 2 * pieces])
    return State(y0, p, *tensors[2 * pieces :])
