"""Watching an iteration: residuals, history, progress and when each sample stops."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsc.backends.bank import Bank
from torchcsc.ops.scales import energies
from torchcsc.solvers.objective import Problem
from torchcsc.solvers.state import Rho, State


class History(NamedTuple):
    """One row per iteration and one column per sample; a stopped sample repeats its last row."""

    objective: Tensor
    primal_residual: Tensor
    dual_residual: Tensor


class StageHistory(NamedTuple):
    """One row for each stage of an unrolled network."""

    images: Tensor  # (stages, batch, channels, *size)
    objective: Tensor  # (stages, batch), with that stage's λ; NaN after a step that has no codes


class Monitor:
    """Sees each iteration once, however often gradient checkpointing replays it."""

    def __init__(
        self,
        problem: Problem,
        rho: Rho,
        tol: float | None,
        history: bool,
        callback: Callable[[int], object] | None,
    ) -> None:
        self.problem, self.rho = problem, rho
        self.tol, self.keeps_history, self.callback = tol, history, callback
        self.measures = history or tol is not None
        self.seen = 0
        self.rows: list[Tensor] = []
        self.stopped = problem.data.signal.new_zeros(len(problem.data.signal), dtype=torch.bool)
        self.stops: dict[int, Tensor] = {}  # iteration: the samples that it completes
        self.last: int | None = None  # the iteration that completes the last sample

    def observe(
        self, iteration: int, before: State, after: State, movement: Tensor | None, bank: Bank
    ) -> None:
        if iteration <= self.seen or not (self.measures or self.callback):
            return
        self.seen = iteration
        if self.measures and movement is not None:
            with torch.no_grad():
                self._assess(before, after, movement, bank)
        if self.callback is not None:
            self.callback(iteration)

    def counts(self, limit: int) -> Tensor:
        """How many iterations each sample ran."""
        counts = torch.full_like(self.stopped, limit, dtype=torch.long)
        for iteration, samples in self.stops.items():
            counts = counts.masked_fill(samples, iteration)
        return counts

    def history(self) -> History | None:
        return History(*torch.stack(self.rows, dim=1)) if self.keeps_history else None

    def _assess(self, before: State, after: State, movement: Tensor, bank: Bank) -> None:
        primal, dual = self._residuals(before, after, movement)
        if self.keeps_history:
            objective = self.problem.objective(bank.join(after.y0), after.HDy0)
            row = torch.stack([objective, primal, dual])
            self.rows.append(torch.where(self.stopped, self.rows[-1], row) if self.rows else row)
        if self.tol is not None:
            finishing = (torch.maximum(primal, dual) <= self.tol) & ~self.stopped
            if finishing.any():
                self.stops[self.seen] = finishing
                self.stopped = self.stopped | finishing
                self.last = self.seen if self.stopped.all() else None

    def _residuals(self, before: State, after: State, movement: Tensor) -> tuple[Tensor, Tensor]:
        """Both in the signal's units, and relative to its norm."""
        problem, rho = self.problem, self.rho
        tiny = torch.finfo(movement.dtype).tiny
        # A dual variable moves by its constraint's violation; that of x = y0 is seen through D.
        violation = (after.T - after.HDy0) - (before.T - before.HDy0)
        primal = _energy(violation) + _energy(after.u1 - before.u1)
        norms = energies(problem.scales).clamp_min(tiny)
        dual = (rho.y0().square() * movement / norms).sum(1)
        dual = dual + rho.y1.square() * _energy(after.y1 - before.y1)
        return (
            (primal / _energy(problem.data.signal).clamp_min(tiny)).sqrt(),
            (dual / _energy(problem.data.weight * problem.data.signal).clamp_min(tiny)).sqrt(),
        )


def _energy(x: Tensor) -> Tensor:
    return x.square().flatten(1).sum(1)
