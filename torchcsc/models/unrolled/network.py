"""A few ADMM iterations as a network, with learned penalties and thresholds."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from torchcsc import checks
from torchcsc.backends.choice import choose_bank
from torchcsc.dictionary import Dictionary, DictionaryLike, as_scales, default_alpha, placed
from torchcsc.memory import require_memory
from torchcsc.models.unrolled.reweighting import Reweighter, Reweighting, with_thresholds_of
from torchcsc.models.unrolled.schedule import REFERENCE_NOISE, Schedule, conditions, conditions_of
from torchcsc.ops.complex_maps import real_filters
from torchcsc.ops.fourier import spectrum
from torchcsc.ops.geometry import Geometry
from torchcsc.ops.scales import Scales, layout_of, stack_scales
from torchcsc.ops.statistics import per_sample
from torchcsc.parameters import DictionaryModule
from torchcsc.physics.local import Operator
from torchcsc.runtime import full_precision, has_values, records_gradient
from torchcsc.solvers.arguments import (
    Formulation,
    Observation,
    build_problem,
    check_fidelity,
    check_padding,
)
from torchcsc.solvers.objective import Problem
from torchcsc.solvers.solution import Solution, cropped_codes
from torchcsc.solvers.starts import STARTS, Start
from torchcsc.solvers.state import Rho
from torchcsc.solvers.step import CodeStep, Step
from torchcsc.terms import Fidelity
from torchcsc.unrolling.stage import Stage, solution_of

DICTIONARY_MODES = ("fixed", "shared", "per_stage")


class StageParameters(NamedTuple):
    lam: Tensor  # λα: (stages, filters)
    rho: Tensor  # each filter's penalty: (stages, filters)
    data_rho: Tensor  # that of the data term: (stages,)


class UnrolledCSC(DictionaryModule):
    """A fixed number of mask-decoupling steps, each with its own learnable λ and ρ per filter.

    Untrained, and without ``noise`` or ``restart``, it equals ``MaskedCSC`` with the same
    arguments and ``iterations=stages``. ``lam`` and ``rho`` keep their initial values, and
    ``stage_parameters`` gives the learned ones.

    Args:
        dictionary, lam, alpha, rho: As for ``MaskedCSC``. Every stage starts with these.
        padding, stride, fidelity: As for ``MaskedCSC``.
        stages: The number of steps.
        init: As for ``MaskedCSC``, or ``"predict"``, which takes PSF and noise into account.
        dictionary_mode: ``"fixed"``, ``"shared"`` (one, learned) or ``"per_stage"``.
        reweighting: The width of a small network per stage that adapts the thresholds to local
            activity (reweighted ℓ1), or 0 for none. It needs real 2-D signals and stride 1.
        restart: Begin each stage from the least-norm codes of the image so far, rather than from
            the last stage's codes and their dual. This suits per-stage dictionaries.
        thresholds: A module of your own, or one for each stage. It gets the codes before they are
            thresholded and the stage's thresholds ``(B, M, 1, …)``, and returns those to use.

    Shape:
        As for ``MaskedCSC``. The codes belong to ``dictionary``, which is the last stage's.

    Example:
        >>> network = UnrolledCSC(torch.randn(8, 1, 5, 5) / 5, stages=4)
        >>> network.solve(torch.rand(2, 1, 16, 16), noise=0.05).reconstruct().shape
        torch.Size([2, 1, 16, 16])
    """

    lam: Tensor
    alpha: Tensor
    rho: Tensor
    stored_arguments = (
        "stages",
        "init",
        "padding",
        "dictionary_mode",
        "reweighting",
        "restart",
        "stride",
        "fidelity",
    )

    def __init__(
        self,
        dictionary: DictionaryLike,
        lam: float = 0.05,
        alpha: Tensor | Sequence[float] | None = None,
        rho: float = 1.0,
        stages: int = 10,
        init: Start = "symmetric",
        padding: int | str = "auto",
        *,
        dictionary_mode: str = "fixed",
        reweighting: int = 0,
        restart: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        stride: int | Sequence[int] = 1,
        fidelity: str | Fidelity = "l2",
        thresholds: nn.Module | Sequence[nn.Module] | None = None,
    ) -> None:
        super().__init__()
        self.stages = checks.integer("stages", stages, 1)
        self.init = init if callable(init) else checks.option("init", init, (*STARTS, "predict"))
        self.padding = check_padding(padding)
        self.dictionary_mode = checks.option("dictionary_mode", dictionary_mode, DICTIONARY_MODES)
        self.reweighting, self.restart = checks.integer("reweighting", reweighting, 0), restart
        scales = as_scales(dictionary)
        self._layout, filters = layout_of(scales), placed(stack_scales(scales), device, dtype)
        self.stride, self.fidelity = stride, fidelity
        if alpha is None:
            alpha = default_alpha(dictionary)
        weights = Dictionary((filters,), checks.as_tensor("alpha", alpha)).alpha
        self._hold("dictionary", filters, learn=dictionary_mode != "fixed")
        self._hold("alpha", weights, learn=False)
        for name, value in (("lam", lam), ("rho", rho)):
            self._hold(name, checks.scalar(name, value, filters, positive=name == "rho"), False)

        earlier = stages - 1 if dictionary_mode == "per_stage" else 0
        self.earlier_dictionaries = nn.ParameterList(
            filters.detach().clone() for _ in range(earlier)
        )
        self.schedules = nn.ModuleList(Schedule(filters) for _ in range(stages))
        self.reweighters = nn.ModuleList(
            Reweighter(filters, reweighting) for _ in range(stages if reweighting else 0)
        )
        phases = self._formulation().geometry.phases
        if reweighting and (filters.ndim != 4 or phases > 1 or thresholds is not None):
            raise ValueError(
                "reweighting needs a 2-D dictionary, stride 1 and no thresholds of your own; got "
                f"shape {tuple(filters.shape)} and stride {stride}"
            )
        if isinstance(thresholds, Sequence | nn.ModuleList):
            if len(thresholds) != stages:
                raise ValueError(f"thresholds has {len(thresholds)} modules for {stages} stages")
            thresholds = nn.ModuleList(thresholds)
        self.thresholds = thresholds

    def forward(
        self,
        signal: Tensor,
        mask: Tensor | None = None,
        *,
        psf: Tensor | None = None,
        noise: float | Tensor | None = None,
        operator: Operator | None = None,
    ) -> Tensor:
        """Return the codes that lie over the signal."""
        solution = self.solve(signal, mask, psf=psf, noise=noise, operator=operator)
        return cropped_codes(solution, signal.dtype)

    def solve(
        self,
        signal: Tensor,
        mask: Tensor | None = None,
        *,
        psf: Tensor | None = None,
        noise: float | Tensor | None = None,
        operator: Operator | None = None,
        history: bool = False,
    ) -> Solution:
        """As ``MaskedCSC.solve``; ``noise`` is a standard deviation, or one per sample.

        ``history`` keeps each stage's image and objective. An objective uses its stage's λ, before
        any reweighting.
        """
        device = self.dictionary.device
        autocast = device.type != "meta" and torch.is_autocast_enabled(device.type)
        noise = REFERENCE_NOISE if noise is None else noise
        with full_precision(device):
            given = signal, mask, psf, self.dictionary, self._layout, self.alpha
            observation = build_problem(*given, self._formulation(), noise, operator)
            self._require_suitable(observation)
            if autocast and observation.guess.dtype == torch.float32:
                observation = observation._replace(code_dtype=torch.get_autocast_dtype(device.type))
            return solution_of(self.build_stages(observation), observation, history)

    def build_stages(self, observation: Observation) -> Iterator[Stage]:
        """Yield the stages of one pass. A subclass may replace their steps; see ``Stage``."""
        problem, guess = observation.problem, observation.guess
        features = conditions_of(observation)
        sparsity, rho = (self.lam * self.alpha).to(guess.dtype), self.rho.to(guess.dtype)
        recording = records_gradient(*problem.tensors(), guess, features, *self.parameters())
        reweight = Reweighting(features, self.alpha > 0) if self.reweighting else None
        for index, schedule in enumerate(self.schedules):
            weights, penalties = schedule(features, sparsity, rho)
            if problem.is_complex():  # The real and the imaginary part share them.
                weights, ratio = (x.repeat_interleave(2, 1) for x in (weights, penalties.ratio))
                penalties = Rho(penalties.y1, ratio)
            scales = self._scales_of(index, observation.problem)
            problem = problem._replace(scales=scales, sparsity=per_sample(weights, guess))
            request = problem.request(recording)
            if self.thresholds is not None:
                request = request._replace(recording=True, has_prox=True)
            elif self._in_cells(problem):
                request = request._replace(cell_dtype=observation.code_dtype or guess.dtype)
            step = Step(problem, penalties, choose_bank(request).build(request))
            shrinkage = step.code_step.shrinkage
            if self.thresholds is not None:
                each = isinstance(self.thresholds, nn.ModuleList)
                module = cast(nn.ModuleList, self.thresholds)[index] if each else self.thresholds
                shrinkage = with_thresholds_of(module, shrinkage, problem.penalty)
            if reweight is not None:
                shrinkage = shrinkage._replace(reweight=partial(reweight, self.reweighters[index]))
            steps = step.data_step, CodeStep(step.bank, shrinkage)
            yield Stage(*steps, problem, penalties, step.data_step.E, self.restart)

    @torch.no_grad()
    def stage_parameters(
        self, noise: float = REFERENCE_NOISE, psf: Tensor | None = None
    ) -> StageParameters:
        """Return the learned λ and ρ for this noise and PSF, with the stages on the first axis.

        Example:
            >>> UnrolledCSC(torch.randn(8, 1, 5, 5), lam=0.5, stages=3).stage_parameters().lam[:, 0]
            tensor([0.5000, 0.5000, 0.5000])
        """
        level, blur = checks.noise_levels(noise, self.lam[None]), None
        if psf is not None:
            psf = checks.point_spread(checks.as_tensor("psf", psf, level), self.dictionary.ndim - 2)
            checks.one_or_each("psf", len(psf), 1)
            blur = spectrum(psf, [2 * n + 64 for n in psf.shape[2:]])
        features, rows = conditions(blur, torch.zeros_like(level), level), []
        for schedule in self.schedules:
            weights, penalties = schedule(features, self.lam * self.alpha, self.rho)
            rows.append((weights, penalties.y0(), penalties.y1))
        return StageParameters(*map(torch.cat, zip(*rows, strict=True)))

    def extra_repr(self) -> str:
        fields = [f"{name}={getattr(self, name)!r}" for name in self.stored_arguments]
        return ", ".join([f"filters={tuple(self.dictionary.shape)}", *fields])

    def _formulation(self) -> Formulation:
        geometry = Geometry(checks.for_each_axis("stride", self.stride, self.dictionary.ndim - 2))
        fidelity = check_fidelity(self.fidelity)
        return Formulation(self.padding, self.init, geometry=geometry, fidelity=fidelity)

    def _scales_of(self, index: int, problem: Problem) -> Scales:
        if index >= len(self.earlier_dictionaries):
            return problem.scales
        scales = self.scales(self.earlier_dictionaries[index])
        scales = tuple(map(real_filters, scales)) if problem.is_complex() else scales
        return tuple(scale.to(problem.data.signal.dtype) for scale in scales)

    def _in_cells(self, problem: Problem) -> bool:
        """Tell whether the codes are held in 2×2 cells, which is fastest with few channels."""
        plain = problem.geometry.phases == 1 and self.dictionary.ndim == 4
        plain = plain and not problem.is_complex() and self.thresholds is None
        return plain and bool(self.reweighting or self.restart)

    def _require_suitable(self, observation: Observation) -> None:
        guess, grid = observation.guess, observation.window.grid
        if self.reweighting and observation.problem.is_complex():
            raise ValueError("reweighting needs a real signal; give a module as thresholds instead")
        pairs = zip(grid, self.dictionary.shape[2:], strict=True)
        if self._in_cells(observation.problem) and any(n % 2 or n < k // 2 for n, k in pairs):
            raise ValueError(
                f"reweighting and restart need an even grid that holds the filters, but padding="
                f"{self.padding} gives {grid}; use padding='auto'"
            )
        if has_values(guess):
            copies = 2 * self.stages if records_gradient(*self.parameters()) else 0
            maps = len(self.dictionary) * (copies + 5) + 30 * guess.shape[1]
            require_memory(
                maps * guess[:, 0].numel() * guess.element_size(),
                guess.device,
                f"running {self.stages} stages on a padded signal {tuple(guess.shape)}",
                "use torch.no_grad(), or fewer or smaller signals at a time",
            )
