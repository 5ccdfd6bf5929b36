"""Watching an iteration: residuals, history, progress and when each sample stops."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsc.backends.bank import Bank
from torchcsc.ops.scales import energies
from torchcsc.ops.statistics import magnitude, per_sample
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
        self.residuals = Residuals(problem) if self.measures else None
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
        assert self.residuals is not None
        primal, dual = self.residuals(before, after, movement, self.rho)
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


class Residuals:
    """The primal and the dual residual of a step, each relative to the size of its variables.

    That is the stopping rule of Boyd, Parikh, Chu, Peleato and Eckstein (2010).
    The primal variables have the size of the signal. The dual ones have that of the weighted
    signal at most, but are also bounded by λα, which is far less when λ is small.
    """

    @torch.no_grad()
    def __init__(self, problem: Problem) -> None:
        data, self.count = problem.data, math.prod(problem.code_grid())
        self.unit, self.weight = magnitude(data.signal), magnitude(data.weight).flatten(1)
        self.norms = energies(problem.scales).clamp_min(torch.finfo(self.unit.dtype).tiny)
        weighted = self._energy(data.weight / per_sample(self.weight, data.weight) * data.signal)
        # The geometric mean over the penalised filters is swayed little by an extreme α.
        bounds = problem.sparsity.flatten(2).mean(2) / self.weight / self.unit.flatten(1)
        logs = (bounds * self.norms.rsqrt()).log().where(bounds > 0, torch.nan)
        typical = logs.nanmean(1).exp() / 3  # Most duals lie well within their bound.
        bounded = typical.square() * len(self.norms) * self.count
        sizes = self._energy(data.signal), weighted.fmin(bounded)
        self.primal_size, self.dual_size = (size.where(size > 0, 1) for size in sizes)

    def __call__(
        self, before: State, after: State, movement: Tensor, rho: Rho
    ) -> tuple[Tensor, Tensor]:
        # A dual variable moves by its constraint's violation; that of x = y0 is seen through D.
        violation = (after.T - after.HDy0) - (before.T - before.HDy0)
        primal = self._energy(violation) + self._energy(after.u1 - before.u1)
        # Squares below the range of their type have vanished from the movement, so add their most.
        movement = movement + self.count * torch.finfo(movement.dtype).tiny
        movement = movement / self.unit.flatten(1) / self.unit.flatten(1)
        dual = ((rho.y0() / self.weight).square() * movement / self.norms).sum(1)
        dual = dual + (rho.y1 / self.weight[:, 0]).square() * self._energy(after.y1 - before.y1)
        return (primal / self.primal_size).sqrt(), (dual / self.dual_size).sqrt()

    def _energy(self, x: Tensor) -> Tensor:
        return (x / self.unit).square().flatten(1).sum(1)
