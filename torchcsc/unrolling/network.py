"""A few iterations of ADMM or ISTA as a network, with learned penalties and thresholds."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn

from torchcsc import checks
from torchcsc.backends.choice import choose_bank, linear_bank
from torchcsc.dictionary import (
    Dictionary,
    DictionaryLike,
    as_scales,
    default_alpha,
    given_or_random,
    placed,
)
from torchcsc.memory import require_memory
from torchcsc.ops.scales import Scales, layout_of, stack_scales
from torchcsc.ops.statistics import per_sample
from torchcsc.parameters import DictionaryModule, StageParameters
from torchcsc.physics.local import Operator
from torchcsc.runtime import full_precision, has_values, records_gradient
from torchcsc.solvers.arguments import (
    Formulation,
    Observation,
    build_problem,
    check_padding,
    checked_form,
    real_scales,
)
from torchcsc.solvers.fista import safe_rho
from torchcsc.solvers.objective import Problem
from torchcsc.solvers.solution import Solution, cropped_codes
from torchcsc.solvers.starts import STARTS, Start
from torchcsc.solvers.state import Rho
from torchcsc.solvers.step import CodeStep, Step
from torchcsc.terms import Fidelity, Penalty, Squares
from torchcsc.unrolling.ista import IstaSteps
from torchcsc.unrolling.reweighting import (
    NeighbourThresholds,
    Reweighter,
    Reweighting,
    with_thresholds_of,
)
from torchcsc.unrolling.schedule import (
    REFERENCE_NOISE,
    IstaSchedule,
    Schedule,
    conditions_for,
    conditions_of,
    stack_stages,
)
from torchcsc.unrolling.stage import Stage, solution_of

DICTIONARY_MODES = ("fixed", "shared", "per_stage", "untied")


class UnrolledCSC(DictionaryModule):
    """A fixed number of steps, each with its own learnable λ and ρ for each filter.

    Untrained, and without ``noise`` or ``restart``, it equals ``MaskedCSC`` with the same
    arguments and ``iterations=stages``, or plain ISTA. ``lam`` and ``rho`` hold the values that
    all stages start from, and ``stage_parameters`` gives the learned ones.

    Args:
        dictionary, in_channels, out_channels, kernel_size, lam, alpha: As for ``MaskedCSC``.
        padding, stride, groups, nonnegative, fidelity, penalty: As for ``MaskedCSC``.
        method: ``"md"``, which is mask decoupling, or ``"ista"``. In ISTA a stage is
            ``z = soft(z + Aᵀr / ρ, λα/ρ)`` and ``x = Bz``, where ``r`` is the masked residual of
            ``x``. With a PSF or an operator, a Wiener step preconditions that residual.
        rho: The ADMM penalty, or one over the step of ISTA. Default: 1, or a step that is stable.
        stages: The number of steps.
        init: As for ``MaskedCSC``, or ``"predict"``, which takes PSF and noise into account.
            ISTA takes ``"symmetric"`` for ``"zero_pad"``, unless there is a PSF or an operator.
        dictionary_mode: ``"fixed"``, ``"shared"`` (one, learned), ``"per_stage"``, or for ISTA
            ``"untied"``, where each stage learns its analysis ``A`` and its synthesis ``B``.
            Default: fixed, but a random dictionary is shared.
        reweighting: Adapt the thresholds to the codes nearby (reweighted ℓ1), in real 2-D signals.
            ``"neighbours"`` does it by one mix of their magnitudes, in the last stage and every
            second one before. For ADMM at stride 1, a number is the width of a CNN that does it.
        restart: Begin each stage of ADMM from the least-norm codes of the image so far, rather
            than from the last stage's codes and their dual. This suits per-stage dictionaries.
        thresholds: A module of your own, or one or None for each stage. It gets the codes before
            they are thresholded and the stage's thresholds ``(B, M, 1, …)``, and returns those to
            use. If it has an argument ``noise``, it gets the noise levels ``(B,)`` too.

    Attributes:
        dictionary: The last stage's synthesis filters, to which the codes belong.
        earlier_dictionaries: Those of the other stages, if they have their own.
        analysis_dictionaries: The analysis filters of each stage, if they are untied.

    Shape:
        As for ``MaskedCSC``.

    Example:
        >>> network = UnrolledCSC(torch.randn(8, 1, 5, 5) / 5, stages=4)
        >>> network.solve(torch.rand(2, 1, 16, 16), noise=0.05).reconstruct().shape
        torch.Size([2, 1, 16, 16])
    """

    lam: Tensor
    alpha: Tensor
    rho: Tensor
    stored_arguments = (
        "method",
        "stages",
        "init",
        "padding",
        "dictionary_mode",
        "reweighting",
        "restart",
        "stride",
        "groups",
        "nonnegative",
        "fidelity",
    )

    def __init__(
        self,
        dictionary: DictionaryLike | None = None,
        lam: float = 0.05,
        alpha: Tensor | Sequence[float] | None = None,
        rho: float | Tensor | None = None,
        stages: int = 10,
        init: Start = "symmetric",
        padding: int | str = "auto",
        *,
        dictionary_mode: str | None = None,
        reweighting: int | str = 0,
        restart: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        stride: int | Sequence[int] = 1,
        fidelity: str | Fidelity = "l2",
        thresholds: nn.Module | Sequence[Any] | None = None,
        method: str = "md",
        in_channels: int | None = None,
        out_channels: int | None = None,
        kernel_size: int | Sequence[int] | None = None,
        nonnegative: bool = False,
        groups: int = 1,
        penalty: Penalty | None = None,
    ) -> None:
        super().__init__()
        if dictionary_mode is None:
            dictionary_mode = "shared" if dictionary is None else "fixed"
        self.method = checks.option("method", method, ("md", "ista"))
        self.stages = checks.integer("stages", stages, 1, checks.MOST_STAGES)
        self.init = init if callable(init) else checks.option("init", init, (*STARTS, "predict"))
        self.padding = check_padding(padding)
        self.dictionary_mode = checks.option("dictionary_mode", dictionary_mode, DICTIONARY_MODES)
        self.reweighting, self.restart = reweighting, restart
        self.stride, self.groups, self.nonnegative = stride, groups, nonnegative
        self.fidelity, self.penalty = fidelity, penalty

        sizes = in_channels, out_channels, kernel_size
        dictionary = given_or_random(dictionary, sizes, groups, device, dtype)
        scales = as_scales(dictionary)
        self._layout, filters = layout_of(scales), placed(stack_scales(scales), device, dtype)
        alpha = default_alpha(dictionary) if alpha is None else checks.as_tensor("alpha", alpha)
        self._hold("dictionary", filters, learn=dictionary_mode != "fixed")
        self._hold("alpha", Dictionary((filters,), alpha).alpha, learn=False)
        self._check_options(thresholds is not None)
        if rho is None:
            rho = 1.0 if method == "md" else self._stable_rho()
        for name, value in (("lam", lam), ("rho", rho)):
            self._hold(name, checks.scalar(name, value, filters, positive=name == "rho"), False)

        def copies(count: int) -> nn.ParameterList:
            return nn.ParameterList(filters.detach().clone() for _ in range(count))

        untied = dictionary_mode == "untied"
        own_synthesis = untied or dictionary_mode == "per_stage"
        self.earlier_dictionaries = copies(stages - 1 if own_synthesis else 0)
        self.analysis_dictionaries = copies(stages if untied else 0)
        schedule = Schedule if method == "md" else IstaSchedule
        self.schedules = nn.ModuleList(schedule(filters) for _ in range(stages))
        self.reweighters = nn.ModuleList()
        if reweighting and not isinstance(reweighting, str):
            self.reweighters.extend(Reweighter(filters, reweighting) for _ in range(stages))
        if reweighting == "neighbours":
            every_other = ((stages - index) % 2 for index in range(stages))
            thresholds = [NeighbourThresholds(filters) if has else None for has in every_other]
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
            form = self._formulation(plain=psf is None and operator is None)
            observation = build_problem(*given, form, noise, operator)
            self._require_suitable(observation)
            if autocast and observation.guess.dtype == torch.float32:
                observation = observation._replace(code_dtype=torch.get_autocast_dtype(device.type))
            return solution_of(self.build_stages(observation), observation, history)

    def build_stages(self, observation: Observation) -> Iterator[Stage]:
        """Yield the stages of one pass. A subclass may replace their steps; see ``Stage``."""
        build = self._admm_stages if self.method == "md" else self._ista_stages
        for index, stage in enumerate(build(observation)):
            each = isinstance(self.thresholds, nn.ModuleList)
            module = cast(nn.ModuleList, self.thresholds)[index] if each else self.thresholds
            yield stage if module is None else with_thresholds_of(module, stage, observation.noise)

    @torch.no_grad()
    def stage_parameters(
        self, noise: float = REFERENCE_NOISE, psf: Tensor | None = None
    ) -> StageParameters:
        """Return the learned λ and ρ for this noise and PSF, with the stages on the first axis.

        Example:
            >>> UnrolledCSC(torch.randn(8, 1, 5, 5), lam=0.5, stages=3).stage_parameters().lam[:, 0]
            tensor([0.5000, 0.5000, 0.5000])
        """
        features = conditions_for(noise, psf, self.dictionary)
        if self.method == "ista":
            features = IstaSchedule.extended(features, psf is not None)
        return stack_stages(x(features, self.lam * self.alpha, self.rho) for x in self.schedules)

    def working_maps(self) -> int:
        """With a stride, the code maps are smaller than the grid."""
        phases = self._formulation(True).geometry.phases
        return 6 * len(self.dictionary) // phases + 40 * self.dictionary.shape[1]

    def extra_repr(self) -> str:
        fields = [f"filters={tuple(self.dictionary.shape)}"]
        if has_values(self.lam, *self.schedules.parameters()):
            fields.append(self.stage_parameters().summary())
        return ", ".join(fields + [f"{x}={getattr(self, x)!r}" for x in self.stored_arguments])

    def _check_options(self, has_thresholds: bool) -> None:
        geometry, is_ista = self._formulation(True).geometry, self.method == "ista"
        if self.dictionary_mode == "untied" and not is_ista:
            raise ValueError("dictionary_mode='untied' needs method='ista'")
        if self.restart and is_ista:
            raise ValueError("restart needs method='md'; in ISTA the codes carry over")
        if isinstance(self.reweighting, str):
            checks.option("reweighting", self.reweighting, ("neighbours",))
        elif checks.integer("reweighting", self.reweighting, 0) and (
            is_ista or geometry.phases * geometry.groups > 1 or self.penalty is not None
        ):
            raise ValueError(
                "reweighting by a CNN needs method='md', stride 1, no groups and no penalty; "
                "reweighting='neighbours' takes all of them"
            )
        if self.reweighting and (self.dictionary.ndim != 4 or has_thresholds):
            raise ValueError(
                "reweighting needs a 2-D dictionary and no thresholds of your own; got shape "
                f"{tuple(self.dictionary.shape)}"
            )

    def _formulation(self, plain: bool) -> Formulation:
        """``plain`` says that there is no PSF or operator."""
        form = checked_form(self, "md")._replace(padding=self.padding)
        is_plain_ista = self.method == "ista" and plain and isinstance(form.fidelity, Squares)
        if is_plain_ista and self.init in ("symmetric", "zero_pad", "zeros"):
            padding = "least" if self.padding == "auto" else self.padding
            return form._replace(init="zero_pad", padding=padding)
        return form

    @torch.no_grad()
    def _stable_rho(self) -> Tensor:
        """Return a bound on the largest eigenvalue of ``DᵀD``, found on a few filter widths."""
        filters, form = self.dictionary, self._formulation(True)
        signal = filters.new_zeros(
            1, filters.shape[1] * self.groups, *(3 * k for k in filters.shape[2:])
        )
        form = Formulation(0, "zeros", geometry=form.geometry)
        problem = build_problem(signal, None, None, filters, self._layout, self.alpha, form).problem
        return safe_rho(problem, linear_bank(problem.request(True), "fft")).y1

    def _admm_stages(self, observation: Observation) -> Iterator[Stage]:
        features, guess = conditions_of(observation), observation.guess
        inputs = *observation.problem.tensors(), guess, features, *self.parameters()
        recording = records_gradient(*inputs)
        reweight = Reweighting(features, self.alpha > 0) if self.reweighters else None
        for index, (problem, rho) in enumerate(self._problems(observation, features)):
            request = problem.request(recording)
            if self.thresholds is not None:
                request = request._replace(recording=True, has_prox=True)
            elif self._in_cells(problem):
                request = request._replace(cell_dtype=observation.code_dtype or guess.dtype)
            step = Step(problem, rho, choose_bank(request).build(request), keep_gram=True)
            shrinkage = step.code_step.shrinkage
            if reweight is not None:
                shrinkage = shrinkage._replace(reweight=partial(reweight, self.reweighters[index]))
            steps = step.data_step, CodeStep(step.bank, shrinkage)
            yield Stage(*steps, problem, rho, step.data_step.E, self.restart)

    def _ista_stages(self, observation: Observation) -> Iterator[Stage]:
        steps, dtype = IstaSteps(observation), observation.guess.dtype
        features = IstaSchedule.extended(conditions_of(observation), steps.wiener is not None)
        # Under autocast the codes are narrower, unless they go to a user's penalty or thresholds.
        if observation.problem.penalty is None and (self.thresholds is None or self.reweighting):
            dtype = observation.code_dtype or dtype
        for index, (problem, rho) in enumerate(self._problems(observation, features)):
            analysis = self._scales_of(self.analysis_dictionaries, index, problem)
            code_step = steps.code_step(problem, analysis, rho, dtype)
            yield Stage(steps.data_step(rho, first=index == 0), code_step, problem, rho)

    def _problems(
        self, observation: Observation, features: Tensor
    ) -> Iterator[tuple[Problem, Rho]]:
        """Yield each stage's problem, with its own filters and λ, and its penalties."""
        problem, guess = observation.problem, observation.guess
        start = (self.lam * self.alpha).to(guess.dtype), self.rho.to(guess.dtype)
        for index, schedule in enumerate(self.schedules):
            sparsity, (y1, ratio) = schedule(features, *start)
            if problem.is_complex():  # The real and the imaginary part share them.
                sparsity, ratio = (x.repeat_interleave(2, 1) for x in (sparsity, ratio))
            scales = self._scales_of(self.earlier_dictionaries, index, problem)
            rho = Rho(y1, problem.allowed_ratio(ratio))
            yield problem._replace(scales=scales, sparsity=per_sample(sparsity, guess)), rho

    def _scales_of(self, dictionaries: nn.ParameterList, index: int, problem: Problem) -> Scales:
        """Return a stage's own filters among these, or the problem's if it has none."""
        if index >= len(dictionaries):
            return problem.scales
        return real_scales(
            dictionaries[index], self._layout, problem.geometry, problem.is_complex()
        )

    def _in_cells(self, problem: Problem) -> bool:
        """Tell whether the codes are held in 2×2 cells, which is fastest with few channels."""
        plain = problem.geometry.phases == self.groups == 1 and self.dictionary.ndim == 4
        plain = plain and problem.penalty is None and self.thresholds is None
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
            maps = (
                len(self.dictionary) * (copies + 5) / observation.problem.geometry.phases
                + 30 * guess.shape[1]
            )
            require_memory(
                int(maps * guess[:, 0].numel()) * guess.element_size(),
                guess.device,
                f"running {self.stages} stages on a padded signal {tuple(guess.shape)}",
                "use torch.no_grad(), or fewer or smaller signals at a time",
            )
