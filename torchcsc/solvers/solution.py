"""The result of a solve."""

from typing import Any

import torch
from torch import Tensor

from torchcsc import _compat, checks
from torchcsc.backends.bank import Bank
from torchcsc.backends.choice import linear_bank
from torchcsc.ops.boundary import Window
from torchcsc.ops.complex_maps import to_complex
from torchcsc.ops.fourier import invert, spectrum, transform
from torchcsc.ops.geometry import stuffed
from torchcsc.ops.scales import stack_scales
from torchcsc.runtime import full_precision
from torchcsc.solvers.driver import Outcome
from torchcsc.solvers.duality import lower_bound
from torchcsc.solvers.objective import Problem
from torchcsc.solvers.synthesis import real_codes


class Solution:
    """Codes and what follows from them. An unbatched signal gives results without a batch axis.

    The codes may be edited or assigned. The objective, the gap and the images then follow them.

    Attributes:
        iterations: ``(batch,)``, how many each sample ran.
        lam: The λ that a ``MaskedCSC`` used or chose: ``(batch,)``, or a map on the codes' grid.
            It is None for an unrolled network.
        history: Objective and residuals, each ``(iterations, batch)``, if they were asked for.
            An unrolled network gives each stage's ``images`` and ``objective``.
        backend: ``"kernel"``, ``"triton"``, ``"fft"`` or ``"conv"``, whichever ran.
    """

    def __init__(
        self,
        problem: Problem,
        window: Window,
        outcome: Outcome,
        batched: bool,
        lam: Tensor | None = None,
    ) -> None:
        self._problem, self._window, self._outcome = problem, window, outcome
        self._batched = batched
        self._codes: Tensor | None = None  # None until the user has had them, to edit perhaps
        self.iterations = self._shaped(outcome.iterations)
        self.lam = None if lam is None else self._shaped(lam)
        self.history = outcome.history
        self.backend = outcome.backend

    @property
    def codes(self) -> Tensor:
        """``(batch, filters, *grid)``, on the padded grid, with one code for each stride."""
        if self._codes is None:
            self._codes = self._shaped(self._typed(self._outcome.state.y0[0]))
        return self._codes

    @codes.setter
    def codes(self, codes: Tensor) -> None:
        self._real(codes)
        self._codes = codes

    @property
    def objective(self) -> Tensor:
        """The data term plus the penalty, at the codes: ``(batch,)``."""
        return self._shaped(self._problem.objective(self._maps(), self._fitted()))

    @property
    @torch.no_grad()
    def gap(self) -> Tensor:
        """The duality gap ``(batch,)``: ``objective`` is at most this far above the optimum.

        It is infinite if a code is unpenalised, or with another fidelity or penalty.
        """
        fitted = self._fitted()
        with full_precision(fitted.device, convolutions=True):
            bound = lower_bound(self._problem, self._bank(fitted), (fitted, self._outcome.state.y1))
        return self._shaped((self._problem.objective(self._maps(), fitted) - bound).relu())

    @property
    def converged(self) -> Tensor:
        """Whether each sample met ``tol``: ``(batch,)``. Without a ``tol``, none has."""
        met, counts = self._outcome.converged, self._outcome.iterations
        return self._shaped(torch.zeros_like(counts, dtype=torch.bool) if met is None else met)

    def crop(self, maps: Tensor) -> Tensor:
        """Return the part of anything on the codes' grid that lies over the signal."""
        return self._code_window().crop(maps)

    def reconstruct(self, codes: Tensor | None = None) -> Tensor:
        """Return ``Dx``: ``(batch, channels, *size)``. It is sharp if the solve was given a PSF.

        Args:
            codes: Other codes on the grid of ``solution.codes``, in a batch of any size.
        """
        codes = self._codes if codes is None else codes
        image = self._typed(self._image(codes))
        image = image if self._problem.frame else self._window.crop(image)
        batched = self._batched if codes is None else codes.ndim == image.ndim
        return (image if batched else image.squeeze(0)).clone()

    def components(self) -> Tensor:
        """Return each filter's share of ``reconstruct()``, as ``(B, M, C, *size)``."""
        grid, geometry = self._window.grid, self._problem.geometry
        codes = stuffed(self._maps(), geometry.stride[-len(grid) :])
        filters = geometry.ungrouped(stack_scales(self._problem.scales))
        spectra = spectrum(geometry.spread(filters), grid)
        shares = invert(transform(codes, len(grid)).unsqueeze(2) * spectra, grid)
        if self._problem.is_complex():
            shares = shares.unflatten(1, (-1, 2)).sum(2)
            shares = to_complex(shares.transpose(1, 2)).transpose(1, 2)
        return self._shaped(self._window.crop(shares))

    def __repr__(self) -> str:
        maps = self._shaped(self._outcome.state.y0[0][:, :: 1 + self._problem.is_complex()])
        return f"Solution(codes={tuple(maps.shape)}, backend={self.backend!r})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_compat.upgrade_solution(dict(state)))

    def _maps(self) -> Tensor:
        """Return the present codes, as the solver holds them."""
        return self._outcome.state.y0[0] if self._codes is None else self._real(self._codes)

    def _fitted(self) -> Tensor:
        """Return ``HDx`` of the present codes."""
        if self._codes is None:
            return self._outcome.state.HDy0
        return self._problem.data.H(self._image(self._codes))

    def _image(self, codes: Tensor | None) -> Tensor:
        """Return ``D codes`` on the grid, or without codes the image that the solver ended with."""
        if codes is None:
            return self._outcome.state.Dy0
        maps = self._real(codes)
        like = maps.new_zeros(len(maps), *self._problem.data.signal.shape[1:])
        with full_precision(maps.device, convolutions=True):
            return self._bank(like).synthesise(maps, like)

    def _bank(self, like: Tensor) -> Bank:
        request = self._problem.request(recording=True)._replace(signal=like)
        return linear_bank(request, "fft" if self.backend == "fft" else "auto")

    def _real(self, codes: Tensor) -> Tensor:
        problem, window = self._problem, self._code_window()
        maps = checks.batched("codes", codes, len(window.grid), complex=True)
        filters = problem.filter_count()
        return real_codes("codes", maps, filters, window, problem.data.signal, problem.is_complex())

    def _code_window(self) -> Window:
        return self._problem.geometry.of_codes(self._window)

    def _typed(self, x: Tensor) -> Tensor:
        return to_complex(x) if self._problem.is_complex() else x

    def _shaped(self, x: Tensor) -> Tensor:
        return x if self._batched else x.squeeze(0)


def cropped_codes(solution: Solution, dtype: torch.dtype) -> Tensor:
    """Return a contiguous copy of the codes over the signal, in the input's dtype."""
    codes = solution._code_window().cropped_copy(solution.codes)
    dtype = codes.dtype if codes.is_complex() or dtype.is_complex else dtype
    return codes.to(dtype).contiguous()
