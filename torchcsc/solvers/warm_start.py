"""Starting a solve from an earlier solution, or from a tensor of codes."""

import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.backends.choice import linear_bank
from torchcsc.ops.statistics import magnitude, per_sample
from torchcsc.runtime import has_values
from torchcsc.solvers.arguments import Observation
from torchcsc.solvers.driver import Outcome, Settings
from torchcsc.solvers.duality import correlations, largest_ratio
from torchcsc.solvers.methods import METHODS
from torchcsc.solvers.objective import Problem
from torchcsc.solvers.rho import fixed_rho
from torchcsc.solvers.solution import Solution
from torchcsc.solvers.state import Rho, starting_state
from torchcsc.solvers.synthesis import real_codes
from torchcsc.terms import Squares

ROUNDING = 1e-4  # Codes whose image differs from the solver's by more than this have been edited.


@torch.no_grad()
def start_from(
    given: Solution | Tensor, observation: Observation, rho: Rho | None, settings: Settings
) -> Outcome:
    """Check a ``warm_start``, and return it as the end of an earlier solve."""
    problem = observation.problem
    if isinstance(given, Tensor):
        return _at_codes(_checked_codes(given, observation), problem, rho, settings)
    if not isinstance(given, Solution):
        raise TypeError(
            f"warm_start must be a Solution or a tensor of codes, got {type(given).__name__}"
        )
    came, expected = (
        f"{p.sparsity.shape[1]} filters on a padded signal {tuple(p.data.signal.shape)} of "
        f"{p.data.signal.dtype} on {p.data.signal.device}, for codes {p.code_grid()}, "
        f"by method {name!r}"
        for p, name in ((given._problem, given._outcome.method), (problem, settings.method))
    )
    if came != expected:
        raise ValueError(f"warm_start has {came}; expected {expected}")
    if given._codes is not None and has_values(given._codes):
        image = given._outcome.state.Dy0
        if ((given._image(given._codes) - image).abs() > ROUNDING * magnitude(image)).any():
            return start_from(given.codes, observation, rho, settings)
    return given._outcome


def _checked_codes(given: Tensor, observation: Observation) -> Tensor:
    """Return codes on the grid. Those of a layer's output get zeros beyond the frame."""
    problem = observation.problem
    window, like = problem.geometry.of_codes(observation.window), problem.data.signal
    codes = checks.batched("warm_start", given, len(window.grid), complex=True)
    checks.finite("warm_start", codes)
    checks.one_or_each("warm_start", len(codes), len(like))
    codes = window.pad(codes) if codes.shape[2:] == window.size else codes
    filters = problem.filter_count()
    codes = real_codes("warm_start", codes, filters, window, like, problem.is_complex())
    return codes.expand(len(like), *codes.shape[1:]).contiguous()


def _at_codes(codes: Tensor, problem: Problem, rho: Rho | None, settings: Settings) -> Outcome:
    """Give the codes the duals that their residual implies, so that optimal codes stay as they are.

    Far from the optimum that residual is too large, so it is scaled until it is feasible.
    """
    data, kind = problem.data, METHODS[settings.method].split
    bank = linear_bank(problem.request(recording=False), settings.backend)
    Dy0 = bank.synthesise(codes, data.signal)
    HDy0, rho = data.H(Dy0), rho or fixed_rho(problem, codes.new_ones(()))
    y1 = HDy0 if kind is None else kind.start(data, HDy0)
    state = starting_state((codes,), (codes,), y1)._replace(Dy0=Dy0, HDy0=HDy0, T=HDy0)
    if kind is not None and isinstance(data.fidelity, Squares):
        gradient = data.gradient(HDy0)
        correlation = correlations(problem, bank, gradient)
        excess = (
            largest_ratio(problem, correlation).clamp_min(1)
            if problem.is_lasso()
            else y1.new_ones(1)
        )
        u0 = correlation / per_sample(rho.y0() * excess[:, None], correlation)
        q, u1 = kind(data, rho, 1).duals(gradient / per_sample(excess, gradient))
        state = state._replace(q=q, u1=u1, T=HDy0 + data.H(bank.synthesise(u0, data.signal)))
    return Outcome(state, rho, settings.method, codes.new_zeros(len(codes)), None, bank.name)
