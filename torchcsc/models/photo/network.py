"""The networks of ``"photo"`` and ``"photo-2"``."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchcsc import checks
from torchcsc.backends.bank import Shrinkage
from torchcsc.backends.frame import FrameBank, analyse
from torchcsc.dictionary import DictionaryLike, as_scales
from torchcsc.models.photo.coder import ClampedCoder, Coded, Coder, Conditioning
from torchcsc.models.photo.data_step import SPECTRAL_TERMS, RobustStep
from torchcsc.models.photo.preparation.gamma import (
    GammaClassifier,
    odds_of_harmonics,
    robust_odds_of_harmonics,
)
from torchcsc.models.photo.preparation.grain import GrainEstimator, grain_features
from torchcsc.models.photo.preparation.noise import (
    LEVELS,
    Degradation,
    NoiseEstimator,
    most_noise,
    robust_statistics,
    statistics,
)
from torchcsc.models.photo.preparation.observation import Photograph, observe, observe_from_mean
from torchcsc.models.photo.preparation.windows import Windows, robust_windows, sample_windows
from torchcsc.models.restorer import Planes
from torchcsc.ops.sampling import Sampling
from torchcsc.ops.scales import layout_of
from torchcsc.parameters import DictionaryModule
from torchcsc.runtime import full_precision
from torchcsc.solvers.driver import Outcome
from torchcsc.solvers.objective import Problem
from torchcsc.solvers.solution import Solution, cropped_codes
from torchcsc.solvers.state import Rho, State
from torchcsc.solvers.step import CodeStep
from torchcsc.unrolling.frame import FILTERS, SIZE
from torchcsc.unrolling.stage import Stage, unroll

CONDITIONS = LEVELS + 6


class PhotoCSC(DictionaryModule):
    """An unrolled network for grey and RGB photographs, whose shrinkage a CNN controls.

    Each stage is a mask-decoupled data step and a code step. The CNN shifts the codes as well as
    thresholding them, so the ``objective`` of a solution means nothing.

    Args:
        dictionary: A tight frame of shape ``(48, 3, 4, 4)``. Every stage starts with it.
        stages: The number of steps.
        width: Channels of the CNNs.
    """

    stored_arguments: tuple[str, ...] = ("stages", "width")
    padding, init = "auto", "predict"
    _version = 2  # Version 1 had other names for the parts.
    coder = Coder
    # Its weights were trained on the results of these steps of the preparation.
    windows_of, statistics = staticmethod(sample_windows), staticmethod(statistics)
    odds_of_harmonics, observe = staticmethod(odds_of_harmonics), staticmethod(observe)

    def __init__(self, dictionary: DictionaryLike, stages: int, width: int) -> None:
        super().__init__()
        self.stages = checks.integer("stages", stages, 1, checks.MOST_STAGES)
        self.width = checks.integer("width", width, 1)
        scales = as_scales(dictionary)
        if [x.shape for x in scales] != [(FILTERS, 3, SIZE, SIZE)]:
            shapes = [tuple(x.shape) for x in scales]
            raise ValueError(f"dictionary must have shape {(FILTERS, 3, SIZE, SIZE)}, got {shapes}")
        self._layout = layout_of(scales)
        self._hold("dictionary", scales[0], learn=True)
        self.earlier_dictionaries = nn.ParameterList(
            scales[0].detach().clone() for _ in range(stages - 1)
        )
        self.noise_estimator, self.gamma_classifier = NoiseEstimator(), GammaClassifier()
        _freeze(self.noise_estimator, self.gamma_classifier)
        self.coders = nn.ModuleList(self.coder(width, k == stages - 1) for k in range(stages))
        last = nn.Linear(64, stages * sum(_hyperparameter_counts(width)))
        self.hypernetwork = nn.Sequential(nn.Linear(CONDITIONS, 64), nn.SiLU(), last)
        for parameter in last.parameters():
            nn.init.zeros_(parameter)

    def forward(
        self,
        signal: Tensor,
        mask: Tensor | None = None,
        *,
        psf: Tensor | None = None,
        noise: float | Tensor | None = None,
    ) -> Tensor:
        """The codes that lie over the signal; they are zero except at odd rows and columns."""
        return cropped_codes(self.solve(signal, mask, psf=psf, noise=noise), signal.dtype)

    def solve(
        self,
        signal: Tensor,
        mask: Tensor | None = None,
        *,
        psf: Tensor | None = None,
        noise: float | Tensor | None = None,
    ) -> Solution:
        """As ``UnrolledCSC.solve``, for 1 or 3 channels; without ``noise`` it is estimated."""
        images = checks.batched("signal", signal, 2)
        grey = images.shape[1] == 1
        filters = self.dictionary.mean(1, keepdim=True) if grey else self.dictionary.clone()
        checks.matches_dictionary(images, filters)
        images, mask = checks.observed("signal", images, mask)
        if psf is not None:
            psf = checks.point_spread(checks.as_tensor("psf", psf, images), 2)
            checks.one_or_each("psf", len(psf), len(images))
        with full_precision(images.device):
            planes = Planes(images, mask, psf, None)
            if noise is None:
                degradation = Degradation.estimated(self.noise_of(planes))
            else:
                degradation = Degradation.of_white_noise(checks.noise_levels(noise, images))
            stages = _Pass(self, self.observe(planes._replace(extras=degradation)))
            return stages.solution(filters, batched=signal.ndim == 4)

    def restore(self, photograph: Photograph) -> Tensor:
        """Return the restored images on the padded grid, in working units."""
        return _Pass(self, photograph).run().Dy0

    def noise_of(self, planes: Planes) -> Tensor:
        return self.noise_in(self.windows_of(planes))

    def noise_in(self, windows: Windows) -> Tensor:
        """Estimate ``Degradation.levels``."""
        return self.noise_estimator(self.statistics(windows))

    def gamma_odds(self, windows: Windows, degradation: Degradation) -> Tensor:
        """Return the log odds that the blur acted on linear light."""
        learned = self.gamma_classifier(windows, degradation)
        return learned + self.odds_of_harmonics(windows, degradation)

    def hyperparameters(self, conditions: Tensor, sampling: Sampling | None) -> Tensor:
        return self.hypernetwork(conditions)

    def momenta_of(self, stage: int) -> Tensor | None:
        return None

    def working_maps(self) -> int:
        return 130 + 3 * self.width

    def extra_repr(self) -> str:
        return f"stages={self.stages}, width={self.width}"


class Photo2CSC(PhotoCSC):
    """``PhotoCSC`` with clamped codes, momentum between stages, and inputs for regular sampling.

    Args:
        consistent: Whether ``Deblur`` keeps the input wherever the result does not fit it. Training
            on pairs turns this off, since they may hold any degradation.
    """

    stored_arguments = ("stages", "width", "consistent")
    coder = ClampedCoder
    windows_of, statistics = staticmethod(robust_windows), staticmethod(robust_statistics)
    odds_of_harmonics = staticmethod(robust_odds_of_harmonics)
    observe = staticmethod(observe_from_mean)

    def __init__(
        self, dictionary: DictionaryLike, stages: int, width: int, consistent: bool = True
    ) -> None:
        super().__init__(dictionary, stages, width)
        self.consistent = bool(consistent)
        outputs = stages * sum(_hyperparameter_counts(width))
        self.sampling_offsets = nn.Parameter(torch.zeros(3, outputs))
        self.momenta = nn.Parameter(torch.zeros(stages - 1, 2))
        self.add_grain_estimator()

    def add_grain_estimator(self) -> None:
        """Hold the shipped one. It has a file of its own, and is left out of a ``state_dict``."""
        self.grain_estimator = GrainEstimator.shipped().to(self.dictionary)
        _freeze(self.grain_estimator, persistent=False)

    @classmethod
    def starting_from(cls, other: PhotoCSC) -> "Photo2CSC":
        model = cls(other.dictionary.detach(), other.stages, other.width)
        model.load_state_dict(other.state_dict(), strict=False)
        return model

    def noise_in(self, windows: Windows) -> Tensor:
        statistics = self.statistics(windows)
        levels = self.noise_estimator(statistics)
        if windows.psf is not None:
            return levels
        if not windows.gathered:  # Those are raw, or have been reduced, and so have no grain.
            levels = self.grain_estimator(levels, grain_features(windows, statistics, levels))
        return levels.minimum(most_noise(windows))

    def hyperparameters(self, conditions: Tensor, sampling: Sampling | None) -> Tensor:
        """Each kind of sampling adds offsets of its own to the hypernetwork's outputs."""
        lattice, slope, mosaic = 8 * self.sampling_offsets
        offset = 0 * lattice  # DistributedDataParallel expects a gradient for every parameter.
        if sampling is not None:
            octaves = math.log2(sampling.pattern.shape[1] / 2)
            offset = lattice + octaves * slope if sampling.is_lattice() else mosaic
        return self.hypernetwork(conditions) + offset

    def momenta_of(self, stage: int) -> Tensor | None:
        return self.momenta[stage - 1] if stage else None


class _Pass:
    """The stages of one pass, and the features that each hands on to the next."""

    coded: Coded | None = None

    def __init__(self, model: PhotoCSC, photograph: Photograph) -> None:
        self.model, self.photograph, self.data_step = model, photograph, RobustStep(photograph)
        data = photograph.observation.problem.data
        weight, outputs = (
            data.weight,
            model.hyperparameters(_conditions(self.data_step), data.sampling),
        )
        self.hyperparameters = outputs.view(len(weight), model.stages, -1, 1, 1) / 4
        flags = [weight.clamp_max(2) - 1, photograph.clipped.to(weight.dtype) + photograph.suspect]
        self.flags = torch.cat([x.mean(1, keepdim=True) for x in flags], dim=1)
        self.penalties = Rho(weight.new_ones(1), weight.new_ones(1, FILTERS))

    def stages(self) -> Iterator[Stage]:
        model, problem = self.model, self.photograph.observation.problem
        for index, filters in enumerate([*model.earlier_dictionaries, model.dictionary]):
            counts, depth = _hyperparameter_counts(model.width), index / max(model.stages - 1, 1)
            rho, overall, each, bias = self.hyperparameters[:, index].split(counts, dim=1)
            error = 0.03 * (0.6 * self.data_step.log_level + overall - 0.7 * depth).exp()
            self.unit = error * each.exp()
            log_weights = None if self.coded is None else self.coded.log_weights
            data_step = partial(
                self.data_step,
                log_weights=log_weights,
                coefficients=rho,
                depth=depth,
                momenta=model.momenta_of(index),
            )
            prox = partial(self._shrink, model.coders[index], error, bias)
            code_step = CodeStep(
                FrameBank(filters), Shrinkage(self.unit, self.unit, 1, False, prox)
            )
            yield Stage(data_step, code_step, problem, self.penalties, restart=True)

    def run(self) -> State:
        return deque(unroll(self.stages(), self.photograph.observation), maxlen=1)[0][1]

    def solution(self, filters: Tensor, batched: bool) -> Solution:
        """Describe the last stage as a problem at stride 1, whose codes are zero in between."""
        state, (problem, window, *_) = self.run(), self.photograph.observation
        last, features = cast(Coder, self.model.coders[-1]), cast(Coded, self.coded).context[0]
        dense = analyse(self.data_step.image, self.model.dictionary)
        codes, sparsity = (
            functional.pad(x[:, :, :, None, :, None], (1, 0, 0, 0, 1, 0)).flatten(4).flatten(2, 3)
            for x in (state.y0[0], last.thresholds(dense, features, self.unit))
        )
        signal = self.data_step.tone.encode(problem.data.signal) * problem.data.weight.sign()
        problem = Problem((filters,), replace(problem.data, signal=signal), sparsity)
        state = state._replace(y0=(codes,), p=(codes,), HDy0=problem.data.H(state.Dy0))
        counts = signal.new_full((len(signal),), self.model.stages, dtype=torch.long)
        outcome = Outcome(state, self.penalties, "photo", counts, None, "conv")
        return Solution(problem, window, outcome, batched)

    def _shrink(self, coder: Any, error: Tensor, bias: Tensor, dense: Tensor, _: Tensor) -> Tensor:
        """Run a stage's network, which also sees the image, its last change and the residual."""
        step, first = self.data_step, self.coded is None
        one = torch.ones_like(error).flatten(1)
        # At first the change is zero, and the residual stands in for it.
        change, scale = (step.residual, one) if first else (step.change, 2 / error.flatten(1))
        scales = torch.cat([5 * one, scale, one], dim=1)
        seen = Conditioning((step.image, change, step.residual), scales, self.flags)
        context = [] if self.coded is None else self.coded.context
        self.coded = coded = coder(dense, self.unit, seen, bias, context)
        return coded.codes


def _freeze(*estimators: nn.Module, persistent: bool = True) -> None:
    """Hold their weights as buffers: they are fitted apart, and not every loss reaches them."""
    for part in (part for estimator in estimators for part in estimator.modules()):
        for name, weights in list(part.named_parameters(recurse=False)):
            delattr(part, name)
            part.register_buffer(name, weights.detach(), persistent)


def _hyperparameter_counts(width: int) -> list[int]:
    """Count what a stage gets: the terms of log ρ, the error and each map's share, and biases."""
    return [2 * SPECTRAL_TERMS, 1, FILTERS, width]


def _conditions(step: RobustStep) -> Tensor:
    """Return the hypernetwork's input ``(batch, CONDITIONS)``."""
    problem, degradation = step.photograph.observation.problem, step.photograph.degradation
    kinds = (problem.data.signal.shape[1] == 1, problem.data.blur is None)
    # The gamma flag is not an input. In training it predicts saturated lights, so the network would
    # learn to over-smooth every linear-light image.
    flags = [degradation.stated, *(torch.full_like(degradation.stated, kind) for kind in kinds)]
    levels, mtf_squared = (degradation.levels / 0.01).log() / 1.5, (step.mtf_squared + 1e-4).log()
    return torch.cat([levels, mtf_squared / 3 + 1, torch.stack(flags, 1)], dim=1)
