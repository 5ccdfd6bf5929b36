"""The convolutional sparse coding layer."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from torchcsc import checks
from torchcsc.backends.choice import BACKENDS, linear_bank
from torchcsc.dictionary import DictionaryLike, as_scales, default_alpha, given_or_random, placed
from torchcsc.hyperparameters import Hyperparameters, is_auto
from torchcsc.ops.gram import is_small
from torchcsc.ops.scales import Layout, layout_of, stack_scales
from torchcsc.parameters import UnitNorm, positive
from torchcsc.physics.local import Operator
from torchcsc.runtime import full_precision, has_values
from torchcsc.solvers import driver
from torchcsc.solvers.arguments import (
    Formulation,
    Observation,
    build_problem,
    check_padding,
    checked_form,
)
from torchcsc.solvers.balance import PERIOD, needs_balance
from torchcsc.solvers.duality import lambda_max
from torchcsc.solvers.fista import safe_rho
from torchcsc.solvers.methods import METHODS
from torchcsc.solvers.objective import Problem
from torchcsc.solvers.rho import RELAXATION, automatic_rho, fixed_rho
from torchcsc.solvers.solution import Solution, cropped_codes
from torchcsc.solvers.starts import STARTS, Start
from torchcsc.solvers.state import Rho
from torchcsc.solvers.sure import choose_lam
from torchcsc.solvers.synthesis import Synthesis
from torchcsc.solvers.warm_start import start_from
from torchcsc.terms import Fidelity, Penalty, Squares

LEARNABLE = ("dictionary", "lam", "alpha", "rho")


class MaskedCSC(Hyperparameters):
    """Sparse codes ``x`` that minimise ``½‖W(Dx − s)‖² + λ Σ_m α_m ‖x_m‖₁``, by ADMM.

    The signal ``s`` is padded, and the mask ``W`` is zero on the padding, so nothing wraps around
    (Wohlberg and Rodríguez, 2017).

    Args:
        dictionary: Filters ``(M, C, *kernel)`` in 1, 2 or 3 dimensions, a list of such tensors
            (multiscale), or a ``Dictionary``. They act by true convolution, with their origin
            at ``kernel // 2``. Leave it out to get random filters of the sizes given below.
        lam: The weight λ of sparsity, whose scale ``lam_max`` shows. ``"auto"`` chooses it for
            each sample from the noise, for the best reconstruction, in under four times the time.
        alpha: Weights ``(M,)``, or any shape that broadcasts to the codes. Zero leaves a filter
            unpenalised. Default: those of a ``Dictionary``, else ones.
        rho: The ADMM penalty, or None to choose penalties for each sample and filter. With a
            PSF, graded weights or another fidelity they are then adapted every 25 iterations.
        iterations: How many to run, or at most how many with ``tol``.
        tol: Stop each sample once both its relative residuals are this small.
        init: The first guess outside the mask: ``"symmetric"``, ``"zero_pad"``, ``"zeros"``, or
            a function ``(signal, observed) -> guess`` of tensors on the padded grid.
        padding: ``"auto"``, or the exact width on every side.
        method: ``"md"`` (mask decoupling), ``"ams"`` (additive mask simulation; binary masks),
            ``"unmasked"`` (circular), or ``"fista"`` (accelerated proximal gradient, whose
            iterations cost less and achieve less; ``rho`` is then one over its step).
        relaxation: Between 0 and 2. Default: 1.8 if ``rho`` is None, else 1.
        learn: Which of ``"dictionary"``, ``"lam"``, ``"alpha"``, ``"rho"`` become parameters.
            Default: none, but a random dictionary is learned.
        backward: ``"unroll"``, ``"checkpoint"`` (the same gradients in less memory) or
            ``"implicit"`` (those of the fixed point, in constant memory).
        in_channels, out_channels, kernel_size: Sizes of a random dictionary, as for ``Conv2d``.
            The length of a tuple ``kernel_size`` sets the number of dimensions.
        stride, dilation, groups: As for ``ConvTranspose2d``. Filters are ``(M, C / groups, …)``.
        fidelity: The data term: ``"l2"``, ``"l1"`` (impulse noise), ``"poisson"`` (counts) or a
            ``terms.Fidelity``. The mask multiplies each sample's cost, or for ``"l2"`` its error.
        penalty: A ``terms.Penalty`` in the place of the ℓ1 norm, such as ``ElasticNet``.
        nonnegative: Constrain the codes to be non-negative.
        unit_norm: Keep every filter at unit norm.
        backend: ``"auto"``, ``"fft"``, ``"conv"``, ``"kernel"`` (CPU) or ``"triton"`` (CUDA).

    Shape:
        - signal: ``(B, C, *size)`` or ``(C, *size)``; the mask broadcasts to it.
        - output: ``(B, M, *size)`` or ``(M, *size)``, each size divided by its stride, rounded up.
          It is complex if the signal or the dictionary is; the threshold then shrinks the modulus.

    Example:
        >>> layer = MaskedCSC(in_channels=3, out_channels=8, kernel_size=5, iterations=10)
        >>> layer(torch.randn(2, 3, 16, 16)).shape
        torch.Size([2, 8, 16, 16])
    """

    stored_arguments: tuple[str, ...] = (
        *("iterations", "tol", "init", "padding", "method", "relaxation", "learn", "backward"),
        *("nonnegative", "backend", "stride", "dilation", "groups", "fidelity"),
    )

    def __init__(
        self,
        dictionary: DictionaryLike | None = None,
        lam: float | Tensor | str = 0.05,
        alpha: Tensor | Sequence[float] | float | None = None,
        rho: float | Tensor | None = None,
        iterations: int = 100,
        tol: float | None = None,
        init: Start = "symmetric",
        padding: int | str = "auto",
        method: str = "md",
        relaxation: float | None = None,
        learn: Collection[str] | None = None,
        backward: str = "unroll",
        *,
        in_channels: int | None = None,
        out_channels: int | None = None,
        kernel_size: int | Sequence[int] | None = None,
        nonnegative: bool = False,
        unit_norm: bool = False,
        backend: str = "auto",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        stride: int | Sequence[int] = 1,
        dilation: int | Sequence[int] = 1,
        groups: int = 1,
        fidelity: str | Fidelity = "l2",
        penalty: Penalty | None = None,
    ) -> None:
        super().__init__()
        if learn is None:
            learn = ("dictionary",) if dictionary is None else ()
        sizes = in_channels, out_channels, kernel_size
        dictionary = given_or_random(dictionary, sizes, groups, device, dtype)
        if not isinstance(learn, Iterable):
            raise TypeError(
                f"learn must name what is learned, such as learn=('dictionary', 'lam'); got "
                f"{learn!r}. The names are {', '.join(map(repr, LEARNABLE))}"
            )
        names = [learn] if isinstance(learn, str) else learn
        self.learn = tuple(checks.option("learn", name, LEARNABLE) for name in names)
        self.iterations, self.tol, self.init, self.padding = iterations, tol, init, padding
        self.method, self.relaxation, self.backward = method, relaxation, backward
        self.nonnegative, self.backend = nonnegative, backend
        self.stride, self.dilation, self.groups = stride, dilation, groups
        self._tight = True  # A layer that was trained on a roomier grid keeps that.
        self.fidelity, self.penalty = fidelity, penalty

        scales = as_scales(dictionary)
        self._layout = layout_of(scales)
        filters = scales[0] if len(scales) == 1 else stack_scales(scales)
        self._hold("dictionary", placed(filters, device, dtype), "dictionary" in self.learn)
        if alpha is None:
            alpha = default_alpha(dictionary)
        self.lam, self.alpha, self.rho = lam, alpha, rho
        self._settings()
        self._form()
        if unit_norm:
            parametrize.register_parametrization(self, "dictionary", UnitNorm())

    def forward(
        self,
        signal: Tensor,
        mask: Tensor | None = None,
        *,
        operator: Operator | None = None,
        lam: float | Tensor | str | None = None,
        alpha: Tensor | Sequence[float] | float | None = None,
        noise: float | Tensor | None = None,
    ) -> Tensor:
        """Return the codes that lie over the signal. ``solve`` describes the arguments.

        In a network that learns, NaN and infinity pass through, as they do through a convolution.
        """
        # A subclass's own ``solve`` need not know the arguments that are left out.
        given = {"lam": lam, "alpha": alpha, "noise": noise}
        options: dict[str, Any] = {name: x for name, x in given.items() if x is not None}
        unchecked = self._is_in_a_network(signal) and not torch.compiler.is_compiling()
        with checks.passing_non_finite() if unchecked else nullcontext():
            solution = self.solve(signal, mask, operator=operator, **options)
        return cropped_codes(solution, signal.dtype)

    def solve(
        self,
        signal: Tensor,
        mask: Tensor | None = None,
        warm_start: Solution | Tensor | None = None,
        *,
        psf: Tensor | None = None,
        history: bool = False,
        callback: Callable[[int], object] | None = None,
        operator: Operator | None = None,
        lam: float | Tensor | str | None = None,
        alpha: Tensor | Sequence[float] | float | None = None,
        noise: float | Tensor | None = None,
    ) -> Solution:
        """Solve, and keep everything that follows from the codes.

        Args:
            signal: As for ``forward``.
            mask: Non-negative weights. Values of the signal under a zero never matter.
            warm_start: An earlier solution of the same shape to go on from, or a tensor of codes.
                It is left as it is, and no gradient flows into it.
            psf: Fit ``psf * Dx`` to the signal: ``(*kernel)``, or ``(B, *kernel)``.
            history: Record the objective and the residuals of every iteration.
            callback: Called after each iteration with the number done.
            operator: Fit ``operator.A(Dx)`` to ``signal``, which is then a measurement of any
                shape. It is one of ``torchcsc.physics``, or any object with ``A`` and
                ``A_adjoint``.
            lam: λ for this call only: a number, ``(B,)``, a map that broadcasts to the codes, such
                as ``(B, 1, *size)``, or ``"auto"``. Gradients reach it.
            alpha: α for this call only, in any shape that the layer takes. Gradients reach it.
            noise: For ``lam="auto"``, the standard deviation of white noise where the mask is
                largest, or one for each sample. Default: it is estimated.
        """
        settings = self._settings()._replace(history=history, callback=callback)
        # A few FISTA steps in a network are no more exact than its convolutions.
        exact = METHODS[self.method].is_admm or self.tol is not None or self.backward == "implicit"
        with full_precision(self.dictionary.device, convolutions=exact):
            dictionary, layout, form = self._parts()
            alpha = self.alpha if alpha is None else self._checked_alpha(alpha, self.alpha)
            given = signal, mask, psf, dictionary, layout
            observe = partial(build_problem, *given, operator=operator)
            observation = observe(alpha, form)
            unweighted, window, guess, batched, *_ = observation
            rho = self._fista_rho(observe, form)
            lam = self._lam_for(observation, lam, noise, rho)
            problem = unweighted._replace(sparsity=unweighted.sparsity * lam)
            is_per_sample = len(lam) != 1 and lam.shape[1] == 1
            rho = rho or self._rho_for(problem, unweighted.sparsity if is_per_sample else None)
            if settings.first_unrelaxed and "rho" not in self.learn and self.iterations > PERIOD:
                settings = settings._replace(balanced=needs_balance(problem, mask is not None))
            start: Tensor | driver.Outcome = guess
            if warm_start is not None:
                start = start_from(warm_start, observation._replace(problem=problem), rho, settings)
            outcome = driver.solve(problem, rho, start, settings)
        lam = lam.flatten().expand(len(guess)) if math.prod(lam.shape[1:]) == 1 else lam
        return Solution(problem, window, outcome, batched, lam)

    def synthesis(self, size: int | Sequence[int]) -> Synthesis:
        """Return the dictionary as an operator, with ``A(codes)`` and ``A_adjoint(signal)``.

        Args:
            size: That of the signals, without batch and channels. The codes lie on the grid of
                ``solution.codes`` for such a signal, with no PSF or operator.

        Example:
            >>> layer, signal = MaskedCSC(torch.randn(8, 1, 5)), torch.randn(2, 1, 50)
            >>> layer.synthesis(50).A(layer.solve(signal).codes).shape
            torch.Size([2, 1, 50])
        """
        return Synthesis(checks.for_each_axis("size", size, self.dictionary.ndim - 2), self._parts)

    @torch.no_grad()
    def lam_max(
        self, signal: Tensor, mask: Tensor | None = None, *, operator: Operator | None = None
    ) -> Tensor:
        """For each sample, the λ from which on every penalised code is zero.

        Useful values of ``lam`` are about 0.01 to 0.5 of this. Unpenalised filters are first
        fitted for ``iterations``, so with them it is an estimate.
        """
        form = self._form()
        if not isinstance(form.fidelity, Squares):
            raise ValueError(f"lam_max needs fidelity='l2', got {self.fidelity!r}")
        with full_precision(self.dictionary.device):
            form = form._replace(unpadded=False, penalty=None)
            given = signal, mask, None, self.dictionary, self._layout, self.alpha, form
            problem, _, guess, batched, *_ = build_problem(*given, operator=operator)
            scale = lambda_max(problem, guess, self.iterations)
        return scale if batched else scale.squeeze(0)

    def extra_repr(self) -> str:
        filters = " + ".join(f"{count} of {kernel}" for count, kernel in self._layout)
        fields = [f"filters={filters}", f"channels={self.dictionary.shape[1] * self.groups}"]
        if has_values(self.lam_base, self.lam_log_gain):
            fields.append(self._summary())
        names = ["iterations", "tol", "init", "padding", "method", "learn", "backward"]
        usual = {"stride": 1, "dilation": 1, "groups": 1, "fidelity": "l2", "penalty": None}
        names += [name for name, value in usual.items() if getattr(self, name) != value]
        return ", ".join(fields + [f"{name}={getattr(self, name)!r}" for name in names])

    def _is_in_a_network(self, signal: Any) -> bool:
        return bool(self.learn) or getattr(signal, "grad_fn", None) is not None

    def _settings(self) -> driver.Settings:
        """Checked at every solve, since the options are plain attributes."""
        is_admm = METHODS[checks.option("method", self.method, METHODS)].is_admm
        if not is_admm and self.relaxation not in (None, 1):
            raise ValueError(f"method={self.method!r} has no relaxation, got {self.relaxation}")
        default = RELAXATION if self._automatic_rho and is_admm else 1.0
        relaxation = default if self.relaxation is None else self.relaxation
        return driver.Settings(
            iterations=checks.integer("iterations", self.iterations, 1),
            tol=None if self.tol is None else checks.between("tol", self.tol, 0),
            method=self.method,
            relaxation=checks.between("relaxation", relaxation, 0, 2),
            backward=checks.option("backward", self.backward, driver.BACKWARD_MODES),
            backend=checks.option("backend", self.backend, BACKENDS),
            first_unrelaxed=self._automatic_rho and self.method == "md",
        )

    def _parts(self) -> tuple[Tensor, Layout, Formulation]:
        return self.dictionary, self._layout, self._form()

    def _form(self) -> Formulation:
        if not callable(self.init):
            checks.option("init", self.init, STARTS)
        small = is_small(self.dictionary.shape[2:]) and self.backend in ("auto", "conv")
        return checked_form(self, self.method, self.dilation)._replace(
            padding=check_padding(self._padding()),
            tight=self._tight,
            backend=self.backend,
            unpadded=small and not METHODS[self.method].is_admm,
        )

    def _padding(self) -> Any:
        return self.padding

    def _lam_for(self, observation: Observation, given: Any, noise: Any, rho: Rho | None) -> Tensor:
        """Return this call's λ, with the axes of the codes."""

        def solve(problem: Problem, start: Tensor | driver.Outcome, count: int) -> driver.Outcome:
            penalties = rho or self._rho_for(problem, observation.problem.sparsity)
            settings = self._settings()._replace(iterations=count, tol=None)
            return driver.solve(problem, penalties, start, settings)

        lam = self.lam if given is None else given
        if is_auto(lam):
            lam = choose_lam(observation, noise, self._settings(), solve)
            lam = lam * positive(self.lam_log_gain) if given is None else lam
        elif noise is not None:
            raise ValueError("noise serves to choose λ, and so needs lam='auto'")
        elif given is not None:
            lam = checks.as_tensor("lam", given, observation.guess)
            checks.nonnegative("lam", lam)
        return observation.lam_on_grid(lam)

    def _fista_rho(self, observe: Callable[..., Observation], form: Formulation) -> Rho | None:
        """Return FISTA's step for a back end that pads images where ``"auto"`` does not, else None.

        The estimate depends a little on the grid, so it is made on that of ``"auto"``.
        """
        unpadded = is_small(self.dictionary.shape[2:]) and not METHODS[self.method].is_admm
        if unpadded == form.unpadded or not self._automatic_rho or "rho" in self.learn:
            return None
        form = form._replace(unpadded=True)
        problem = observe(self.lam_base, form).problem
        return safe_rho(problem, linear_bank(problem.request(True))) if problem.frame else None

    def _rho_for(self, problem: Problem, alpha: Tensor | None) -> Rho | None:
        rho = self.rho
        if rho is not None:
            return fixed_rho(problem, rho.to(problem.data.signal.dtype))
        if not METHODS[self.method].is_admm:
            if "rho" in self.learn:
                raise ValueError("with method='fista', learning rho needs a number to start from")
            return None
        penalties = automatic_rho(problem, alpha)
        return penalties._replace(y1=penalties.y1 * positive(self.rho_log_gain))

    def _save_to_state_dict(self, state: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        if hasattr(state, "_metadata"):
            state._metadata[prefix[:-1]]["tight"] = self._tight
