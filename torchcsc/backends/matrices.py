"""The back end for small filters on many channels, as one matrix product at each frequency.

For a batch, that takes a quarter of the operations of a direct 3×3 convolution (Mathieu, Henaff and
LeCun, 2014).
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcsc.backends.bank import Bank, Codes, Request, Shrinkage, Shrunk, relax, squared_distance
from torchcsc.backends.tiled import kernel_obstacle
from torchcsc.kernel import build, spectra
from torchcsc.kernel.differentiable import kernel_can_read
from torchcsc.ops.fourier import invert, multiplicity, transform
from torchcsc.ops.gram import is_small, tap_spectra
from torchcsc.ops.scales import stack_scales, widest

LARGE_BATCH, MANY_CHANNELS = 16, 48


class RowSpectra(NamedTuple):
    """Real DFTs of ``(batch, C, *grid)``, laid out for a matrix product at each frequency.

    A spectrum is ``(frequencies · groups, batch, C / groups)``, with a row for each sample. With
    ``compiled``, the C++ kernel does the work where it can.
    """

    grid: tuple[int, ...]
    groups: int
    compiled: bool

    def transform(self, images: Tensor) -> Tensor:
        if self._in_kernel(images):
            return spectra.transform(images)
        rows = transform(images, len(self.grid)).flatten(2).unflatten(1, (self.groups, -1))
        return rows.permute(3, 1, 0, 2).contiguous().flatten(0, 1)

    def invert(self, rows: Tensor) -> Tensor:
        if self._in_kernel(rows):
            return spectra.invert(rows, self.grid)
        planes = rows.unflatten(0, (-1, self.groups)).permute(2, 1, 3, 0).contiguous()
        return invert(planes.flatten(1, 2).unflatten(2, self._spectrum_shape()), self.grid)

    def product(self, left: Tensor, right: Tensor) -> Tensor:
        return spectra.multiply(left, right) if self._in_kernel(left, right) else left @ right

    def outer(self, first: Tensor, second: Tensor, factor: float = 1) -> Tensor:
        """Return ``factor · firstᴴ second``, with the Parseval weight of each frequency."""
        like = first.new_empty(self._spectrum_shape())
        weights = factor * multiplicity(like, self.grid).expand_as(like).flatten()
        if self._in_kernel(first, second):
            return spectra.multiply(first.mH, second, weights)
        return (first * weights.repeat_interleave(self.groups).view(-1, 1, 1)).mH @ second

    def _spectrum_shape(self) -> tuple[int, ...]:
        return *self.grid[:-1], self.grid[-1] // 2 + 1

    def _in_kernel(self, *tensors: Tensor) -> bool:
        suitable = self.compiled and self.groups == 1 and spectra.takes(self.grid)
        return suitable and kernel_can_read(*tensors)


class MatrixBank(Bank):
    name, compiled = "kernel", True

    @classmethod
    def obstacle(cls, request: Request) -> str | None:
        if not (spectra.takes(request.signal.shape[2:]) and request.is_plain()):
            return "it needs a small 2-D grid, and no stride, dilation or groups"
        return kernel_obstacle(request)

    @classmethod
    def suits(cls, request: Request) -> bool:
        """A large batch amortises reading the matrices, and many channels amortise the DFTs."""
        size, (batch, filters, channels) = widest(request.scales), request.sizes()
        many = min(channels, filters) >= max(MANY_CHANNELS, *request.signal.shape[2:])
        return many and batch >= LARGE_BATCH and is_small(size) and min(size) >= 3 and build.ready()

    @classmethod
    def working_maps(cls, request: Request) -> float:
        _, filters, channels = request.sizes()
        return filters * channels * (4 if request.is_learning() else 2)

    def __init__(self, request: Request) -> None:
        filters, grid = stack_scales(request.scales), tuple(request.signal.shape[2:])
        self.rows = RowSpectra(grid, groups=1, compiled=True)
        taps = filters.flatten(2).flatten(0, 1).T
        self.matrices = tap_spectra(taps, filters.shape[2:], grid).unflatten(1, filters.shape[:2])
        self.adjoints = self.matrices.detach().mH.contiguous()  # Each product would copy them.

    def shrink(
        self, codes: Codes, p: Codes, q: Tensor, shrinkage: Shrinkage, measure: bool
    ) -> Shrunk:
        operands = self.matrices, self.adjoints, self.rows
        correlation = _Convolve.apply(q, *operands, True)
        new = shrinkage.apply(p[0].addcmul(shrinkage.kappa, correlation), codes[0])
        return Shrunk(
            (new,),
            (relax(p[0], new, shrinkage.relaxation),),
            _Convolve.apply(new, *operands, False),
            squared_distance(new, p[0]) if measure else None,
        )


class _Convolve(torch.autograd.Function):
    """Applies ``D``, given as matrices ``(frequencies, filters, C)``, or its adjoint."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, *arguments: Any) -> Tensor:
        matrices, adjoints, rows, adjoint = arguments
        ctx.rows, ctx.adjoint = rows, adjoint
        ctx.save_for_backward(x if ctx.needs_input_grad[1] else None, matrices, adjoints)
        return rows.invert(rows.product(rows.transform(x), adjoints if adjoint else matrices))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        (x, matrices, adjoints), rows = ctx.saved_tensors, ctx.rows
        if torch.is_grad_enabled():  # for a second derivative
            adjoints = matrices.mH
        grad, of_matrices = rows.transform(grads[0]), None
        if x is not None:
            codes, image = (grad, rows.transform(x)) if ctx.adjoint else (rows.transform(x), grad)
            of_matrices = rows.outer(codes, image)
        of_x = rows.invert(rows.product(grad, matrices if ctx.adjoint else adjoints))
        return of_x, of_matrices, None, None, None
