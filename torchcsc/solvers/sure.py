"""Choosing λ by Stein's unbiased risk estimate (SURE), or by generalised cross-validation (GCV).

Both need the fit's degrees of freedom. A second solve, of a slightly perturbed measurement, gives
them (Ramani, Blu and Unser, 2008). GCV (Golub, Heath and Wahba, 1979) serves where the noise level
is neither given nor easily estimated.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.backends.choice import linear_bank
from torchcsc.ops.noise import measure_noise
from torchcsc.ops.statistics import magnitude, per_sample
from torchcsc.solvers.arguments import Observation
from torchcsc.solvers.driver import Outcome, Settings
from torchcsc.solvers.duality import correlations
from torchcsc.solvers.measurement import Measurement
from torchcsc.solvers.objective import Problem
from torchcsc.terms import Squares

Solver = Callable[[Problem, Tensor | Outcome, int], Outcome]  # from a start, for so many iterations
TRIALS = 5
# A trial goes on from the one before, for a seventh of the iterations. The first has twice as many.
SHARE, MOST_ITERATIONS = 7, 30
FIRST_LAM = 3.5  # in standard deviations of the noise's correlations with the filters
FIRST_STEP = 0.5  # between trials, in the logarithm of λ
PERTURBATION = 0.1  # in standard deviations of the noise
# The least noise that is assumed, over the measurement's standard deviation. With a smaller λ than
# follows from the second, which counts by the share of missing samples, holes fill too slowly.
LEAST_NOISE, LEAST_NOISE_WITH_HOLES = 1e-4, 0.04
SEED = 471930257  # Noise that was simulated from the same seed would equal the perturbation.


@torch.no_grad()
def choose_lam(observation: Observation, noise: Any, settings: Settings, solve: Solver) -> Tensor:
    """Return each sample's λ. The problem's sparsity is α, and the search costs two solves."""
    if not isinstance(observation.problem.data.fidelity, Squares):
        raise ValueError("lam='auto' is for Gaussian noise, and so needs fidelity='l2'")
    if not len(observation.guess):
        return observation.guess.new_zeros(0)
    iterations = min(max(settings.iterations // SHARE, 1), MOST_ITERATIONS)
    risk = _Risk(observation, noise, solve, iterations)
    unit = risk.typical_correlation(settings.backend)
    # Points are logarithms of λ in that unit, and values are their risks: (batch, trials).
    first = math.log(FIRST_LAM)
    points = unit.new_tensor([first, first - FIRST_STEP]).expand(len(unit), 2)
    values = torch.stack([risk(unit * point.exp()) for point in points.T], dim=1)
    for _ in range(TRIALS - 2):
        point = _next_point(points, values)
        points = torch.cat([points, point[:, None]], dim=1)
        values = torch.cat([values, risk(unit * point.exp())[:, None]], dim=1)
    return unit * _vertex(points, values).exp()


class _Risk:
    """Estimates the mean squared error of the fit at a λ, in units of the noise's variance."""

    def __init__(
        self, observation: Observation, noise: Any, solve: Solver, iterations: int
    ) -> None:
        self.problem = observation.problem.detached()
        self.solve, self.iterations = solve, iterations
        self.starts: list[Tensor | Outcome] = [observation.guess.detach()] * 2
        self.values, weights = self.problem.data.samples()
        self.weights, seen = weights / magnitude(weights), weights > 0
        self.count = seen.sum(1).clamp_min(1)
        size = math.prod(observation.window.size)
        missing = (1 - self.count / (size * observation.guess.shape[1])).relu()
        self.positions = size / self.problem.geometry.phases
        if noise is None:
            level, self.knows_noise = _estimated_noise(observation, self.values, self.weights)
        else:
            level = checks.as_tensor("noise", noise, self.values).reshape(-1)
            checks.nonnegative("noise", level)
            checks.one_or_each("noise", len(level), len(self.values))
            self.knows_noise = torch.ones_like(level, dtype=torch.bool)
        least = LEAST_NOISE + LEAST_NOISE_WITH_HOLES * missing
        self.noise = level.maximum(least * _deviation(self.values, seen))[:, None]
        random = torch.Generator().manual_seed(SEED)
        signs = torch.randint(2, seen.shape[1:], generator=random, device="cpu")
        self.probe = (2 * signs - 1).to(self.values) * seen
        change = PERTURBATION * self.noise * self.probe / self.weights.where(seen, 1)
        self.terms = self.problem.data, self.problem.data.shifted(change)

    def typical_correlation(self, backend: str) -> Tensor:
        """Return the root mean square of the noise's correlations with the filters, over α."""
        problem, zeros = self.problem, torch.zeros_like(self.terms[0].signal)
        gradient = (self.terms[1].gradient(zeros) - self.terms[0].gradient(zeros)) / PERTURBATION
        unit, penalised = magnitude(gradient), problem.sparsity > 0
        each = correlations(problem, linear_bank(problem.request(False), backend), gradient / unit)
        each = each.div_(problem.sparsity.where(penalised, torch.inf)).flatten(1)
        filters = penalised.to(each.dtype).flatten(2).mean(2).sum(1)
        return unit.flatten() * each.norm(dim=1) / (filters * self.positions).clamp_min(1).sqrt()

    def __call__(self, lam: Tensor) -> Tensor:
        sparsity, fits = self.problem.sparsity * per_sample(lam, self.problem.sparsity), []
        for index, data in enumerate(self.terms):
            problem = self.problem._replace(data=data, sparsity=sparsity)
            count = self.iterations * (2 if isinstance(self.starts[index], Tensor) else 1)
            self.starts[index] = outcome = self.solve(problem, self.starts[index], count)
            # Mask decoupling's copy of the fit nears the optimum long before the codes' image does.
            fit = outcome.state.y1 if outcome.method == "md" else outcome.state.HDy0
            fits.append(self.weights * (data.predicted(fit) - self.values) / self.noise)
        misfit = fits[0].square().sum(1) / self.count
        freedom = (self.probe * (fits[1] - fits[0])).sum(1) / (PERTURBATION * self.count)
        sure, gcv = misfit + 2 * freedom, misfit / (1 - freedom).clamp_min(1e-3).square()
        return sure.where(self.knows_noise, gcv)


def _estimated_noise(
    observation: Observation, values: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Return a noise level, and whether it is good enough for SURE, as in an image with no holes.

    Otherwise it comes from the differences between neighbours, and only says where to search.
    """
    data, window = observation.problem.data, observation.window
    observed = (row[weight > 0] for row, weight in zip(values, weights, strict=True))
    rough = torch.stack([_noise_from_differences(samples) for samples in observed])
    if isinstance(data, Measurement) or len(window.size) != 2:
        return rough, torch.zeros_like(rough, dtype=torch.bool)
    image, weight = (
        x if observation.problem.frame else window.crop(x) for x in (data.signal, data.weight)
    )
    whole = (weight == magnitude(weight)).flatten(1).all(1)
    return measure_noise(image, None).where(whole, rough), whole


def _noise_from_differences(samples: Tensor) -> Tensor:
    """Return the level of white noise with the same median absolute difference."""
    return samples.diff().abs().median().nan_to_num() / (0.6745 * math.sqrt(2))


def _deviation(values: Tensor, seen: Tensor) -> Tensor:
    """Return the standard deviation of each row's observed values, or a trifle if it is zero."""
    unit = magnitude(values)
    values = (values / unit).where(seen, torch.nan)
    variance = (values - values.nanmean(1, keepdim=True)).square().nanmean(1).nan_to_num()
    return unit[:, 0] * (variance + torch.finfo(values.dtype).eps).sqrt()


def _bracket(points: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the best point between its two neighbours, and their values. An end repeats itself."""
    points, order = points.sort(1)
    values = values.gather(1, order)
    around = values.argmin(1, keepdim=True) + torch.arange(-1, 2, device=points.device)
    around = around.clamp(0, points.shape[1] - 1)
    return points.gather(1, around), values.gather(1, around)


def _next_point(points: Tensor, values: Tensor) -> Tensor:
    """Step outward, ever farther, until the minimum is bracketed; then halve the wider side."""
    low, best, high = _bracket(points, values)[0].unbind(1)
    inside = (best + torch.where(high - best > best - low, high, low)) / 2
    span = points.amax(1) - points.amin(1)
    return torch.where(low == best, best - span, torch.where(high == best, best + span, inside))


def _vertex(points: Tensor, values: Tensor) -> Tensor:
    """Return the minimum of the parabola through the best point and its neighbours."""
    (low, best, high), (before, least, after) = (x.unbind(1) for x in _bracket(points, values))
    left, right = (best - low) * (after - least), (high - best) * (before - least)
    shift = ((high - best) * right - (best - low) * left) / (2 * (left + right))
    return best + shift.nan_to_num(0, 0, 0)
