"""The problem that is solved: a dictionary, a data term, and a penalty on the codes."""

import math
from typing import NamedTuple

from torch import Tensor

from torchcsc.backends.bank import Request, Shrinkage
from torchcsc.ops.boundary import Window
from torchcsc.ops.geometry import Geometry
from torchcsc.ops.gram import FEW_CHANNELS
from torchcsc.ops.scales import Scales
from torchcsc.ops.statistics import per_sample
from torchcsc.parameters import tensors_of
from torchcsc.runtime import has_values
from torchcsc.solvers.data_term import DataTerm
from torchcsc.solvers.state import Rho
from torchcsc.terms import Modulus, Penalty, Squares


class Problem(NamedTuple):
    """Minimise ``data(HDx) + Σ sparsity · |x|`` on a periodic grid, or with another penalty."""

    scales: Scales  # D
    data: DataTerm
    sparsity: Tensor  # λα: (batch or 1, filters, 1, ...), or with the grid's axes
    nonnegative: bool = False
    geometry: Geometry = Geometry()
    frame: Window | None = None  # if images are not padded, their place on the grid
    penalty: Penalty | None = None

    def is_complex(self) -> bool:
        return isinstance(self.penalty, Modulus)

    def filter_count(self) -> int:
        """Return the number of the caller's filters. A complex one is held as two real ones."""
        return self.sparsity.shape[1] // (2 if self.is_complex() else 1)

    def allowed_ratio(self, ratio: Tensor) -> Tensor:
        """Return ``Rho.ratio``, averaged over the filters if the penalty needs one step for all."""
        if self.penalty is None or self.penalty.per_map:
            return ratio
        return ratio.mean(1, keepdim=True).expand_as(ratio)

    def is_lasso(self) -> bool:
        """Return whether the terms are the squared error and the ℓ1 norm."""
        is_l1 = self.penalty is None or type(self.penalty) in (Penalty, Modulus)
        return is_l1 and isinstance(self.data.fidelity, Squares)

    def is_low_rank(self) -> bool:
        """Return whether there are so few filters for the channels that the x-step is best M×M."""
        plain = self.geometry.phases == self.geometry.groups == 1 and self.data.blur is None
        channels = self.data.signal.shape[1]
        few = channels > FEW_CHANNELS and 2 * self.sparsity.shape[1] <= channels
        return plain and few and self.data.lattice is None

    def plain_scales(self) -> Scales:
        return tuple(self.geometry.plain(scale) for scale in self.scales)

    def code_grid(self) -> tuple[int, ...]:
        grid = tuple(self.data.signal.shape[2:]) if self.frame is None else self.frame.grid
        return self.geometry.of_codes(Window(grid, grid, grid)).grid

    def shrinkage(self, rho: Rho, kappa: Tensor, relaxation: float) -> Shrinkage:
        """Return the constants of the code step, whose threshold is ``λα/ρ``."""
        each, penalty = per_sample(rho.y0(), self.data.signal), self.penalty
        plain = Shrinkage(
            per_sample(kappa, each), self.sparsity / each, relaxation, self.nonnegative
        )
        if penalty is None:
            return plain
        return plain._replace(prox=lambda x, last: penalty.prox(x, 1 / each, self.sparsity, last))

    def request(self, recording: bool) -> Request:
        """Describe the work on the code maps, which autograd may be ``recording``."""
        return Request(
            self.scales,
            self.data.signal,
            self.geometry,
            self.frame,
            recording,
            eager=has_values(*self.tensors()),
            has_prox=self.penalty is not None,
            has_threshold_maps=math.prod(self.sparsity.shape[2:]) > 1,
        )

    def tensors(self) -> list[Tensor]:
        blur = [] if self.data.blur is None else [self.data.blur]
        terms = *tensors_of(self.data.fidelity), *tensors_of(self.penalty)
        return [*self.scales, self.data.signal, self.data.weight, self.sparsity, *blur, *terms]

    def detached(self) -> "Problem":
        scales, sparsity = tuple(scale.detach() for scale in self.scales), self.sparsity.detach()
        return self._replace(scales=scales, data=self.data.detached(), sparsity=sparsity)

    def objective(self, x: Tensor, HDx: Tensor) -> Tensor:
        """Return its value for each sample."""
        total = self.data.cost(HDx)
        if self.penalty is not None:
            return total + self.penalty.cost(x, self.sparsity).flatten(1).sum(1)
        # Map by map, so that no second tensor of the codes' size is made.
        size = 1 if x.is_cpu and x.numel() > 2**22 else x.shape[1]
        for maps, sparsity in zip(x.split(size, 1), self.sparsity.split(size, 1), strict=True):
            total = total + (sparsity * maps.abs()).flatten(1).sum(1)
        return total
