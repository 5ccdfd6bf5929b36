"""The result of a solve."""

from functools import cached_property

import torch
from torch import Tensor

from torchcsc.ops.boundary import Window
from torchcsc.ops.complex_maps import to_complex
from torchcsc.ops.fourier import invert, spectrum, transform
from torchcsc.ops.geometry import stuffed
from torchcsc.ops.scales import stack_scales
from torchcsc.solvers.arguments import Observation
from torchcsc.solvers.driver import Outcome, Settings, solve
from torchcsc.solvers.objective import Problem
from torchcsc.solvers.state import Rho


class Solution:
    """Codes and what follows from them. An unbatched signal gives results without a batch axis.

    Attributes:
        codes: ``(batch, filters, *grid)``, on the padded grid, with one code for each stride.
        iterations: ``(batch,)``, how many each sample ran.
        history: Objective and residuals, each ``(iterations, batch)``, if they were asked for.
            An unrolled network gives each stage's ``images`` and ``objective``.
        backend: ``"kernel"``, ``"triton"``, ``"fft"`` or ``"conv"``, whichever ran.
    """

    def __init__(self, problem: Problem, window: Window, outcome: Outcome, batched: bool) -> None:
        self._problem, self._window, self._outcome = problem, window, outcome
        self._batched = batched
        self.codes = self._shaped(self._typed(outcome.state.y0[0]))
        self.iterations = self._shaped(outcome.iterations)
        self.history = outcome.history
        self.backend = outcome.backend

    @cached_property
    def objective(self) -> Tensor:
        """The data term plus the penalty, at the codes: ``(batch,)``."""
        state = self._outcome.state
        return self._shaped(self._problem.objective(state.y0[0], state.HDy0))

    def crop(self, maps: Tensor) -> Tensor:
        """The part of anything on the codes' grid that lies over the signal."""
        return self._problem.geometry.of_codes(self._window).crop(maps)

    def reconstruct(self) -> Tensor:
        """``Dx``: ``(batch, channels, *size)``. It is sharp if the solve was given a PSF."""
        image = self._typed(self._outcome.state.Dy0)
        return self._shaped(image if self._problem.frame else self._window.crop(image)).clone()

    def components(self) -> Tensor:
        """Each filter's share of ``reconstruct()``: ``(batch, filters, channels, *size)``."""
        grid, geometry = self._window.grid, self._problem.geometry
        codes = stuffed(self._outcome.state.y0[0], geometry.stride[-len(grid) :])
        filters = geometry.ungrouped(stack_scales(self._problem.scales))
        spectra = spectrum(geometry.spread(filters), grid)
        shares = invert(transform(codes, len(grid)).unsqueeze(2) * spectra, grid)
        if self._problem.is_complex():
            shares = shares.unflatten(1, (-1, 2)).sum(2)
            shares = to_complex(shares.transpose(1, 2)).transpose(1, 2)
        return self._shaped(self._window.crop(shares))

    def __repr__(self) -> str:
        return f"Solution(codes={tuple(self.codes.shape)}, backend={self.backend!r})"

    def _typed(self, x: Tensor) -> Tensor:
        return to_complex(x) if self._problem.is_complex() else x

    def _shaped(self, x: Tensor) -> Tensor:
        return x if self._batched else x.squeeze(0)


def cropped_codes(solution: Solution, dtype: torch.dtype) -> Tensor:
    """Return a contiguous copy of the codes over the signal, in the input's dtype."""
    codes = solution._problem.geometry.of_codes(solution._window).cropped_copy(solution.codes)
    dtype = codes.dtype if codes.is_complex() or dtype.is_complex else dtype
    return codes.to(dtype).contiguous()


def solved(
    observation: Observation, rho: Rho | None, settings: Settings, earlier: Solution | None = None
) -> Solution:
    """Solve from the observation's first guess, or go on from an ``earlier`` solution."""
    problem, window, guess, batched, *_ = observation
    start = guess if earlier is None else _resumed(earlier, problem, settings.method)
    return Solution(problem, window, solve(problem, rho, start, settings), batched)


def _resumed(earlier: Solution, problem: Problem, method: str) -> Outcome:
    """Return the end of an earlier solve, checked as the start of a new one."""
    if not isinstance(earlier, Solution):
        raise TypeError(f"warm_start must be a Solution, got {type(earlier).__name__}")
    came, expected = (
        f"{p.sparsity.shape[1]} filters on a padded signal {tuple(p.data.signal.shape)} of "
        f"{p.data.signal.dtype} on {p.data.signal.device}, for codes {p.code_grid()}, "
        f"by method {name!r}"
        for p, name in ((earlier._problem, earlier._outcome.method), (problem, method))
    )
    if came != expected:
        raise ValueError(f"warm_start has {came}; expected {expected}")
    return earlier._outcome
