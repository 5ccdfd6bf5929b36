"""The network of the models for photographs."""

import math
from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchcsc import checks, moved
from torchcsc.backends.bank import Shrinkage
from torchcsc.backends.frame import FrameBank
from torchcsc.dictionary import DictionaryLike, as_scales
from torchcsc.models.photo.coder import Coded, Coder, Conditioning
from torchcsc.models.photo.data_step import SPECTRAL_TERMS, RobustStep
from torchcsc.models.photo.gamma import GammaClassifier
from torchcsc.models.photo.noise import LEVELS, Degradation, NoiseEstimator
from torchcsc.models.photo.observation import Photograph, observe
from torchcsc.models.photo.windows import sample_windows
from torchcsc.ops.sampling import Sampling
from torchcsc.ops.scales import layout_of
from torchcsc.parameters import DictionaryModule
from torchcsc.runtime import full_precision
from torchcsc.solvers.driver import Outcome
from torchcsc.solvers.problem import Penalties, State
from torchcsc.solvers.solution import Solution, cropped_codes
from torchcsc.solvers.step import CodeStep
from torchcsc.unrolling.frame import FILTERS, SIZE
from torchcsc.unrolling.stage import Stage, unroll

CONDITIONS = LEVELS + 6


class PhotoCSC(DictionaryModule):
    """A mask-decoupled data step and a learned prior, unrolled, for grey and RGB photographs.

    Args:
        dictionary: A tight frame of shape ``(48, 3, 4, 4)``. Every stage starts with it.
        stages: The number of steps.
        width: Channels of the networks that set the thresholds.
        sparse: Whether each code step is that of a weighted ℓ1 norm, as in ``"photo-2"``.
            Otherwise, as in ``"photo"``, the networks also add a shift to every code: the prior is
            then a CNN, and the ``objective`` of a solution means nothing.
        consistent: Whether ``Deblur`` keeps the input wherever a sparse model's result does not
            fit it. Training on pairs turns this off, since they may hold any degradation.
    """

    stored_arguments = ("stages", "width", "sparse", "consistent")
    padding, init = "auto", "predict"
    _version = 2  # Version 1 had other names for the parts.
    sparse, consistent = False, True  # Pickles from before these existed fall back on them.

    def __init__(
        self,
        dictionary: DictionaryLike,
        stages: int,
        width: int,
        sparse: bool = False,
        consistent: bool = True,
    ) -> None:
        super().__init__()
        self.stages = checks.integer("stages", stages, 1)
        self.width = checks.integer("width", width, 1)
        self.sparse, self.consistent = bool(sparse), bool(consistent)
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
        self.coders = nn.ModuleList(Coder(width, k == stages - 1, sparse) for k in range(stages))
        last = nn.Linear(64, stages * sum(_hyperparameter_counts(width)))
        self.hypernetwork = nn.Sequential(nn.Linear(CONDITIONS, 64), nn.SiLU(), last)
        for parameter in last.parameters():
            nn.init.zeros_(parameter)
        if sparse:  # Each kind of sampling has offsets of its own on the hypernetwork's outputs.
            self.sampling_offsets = nn.Parameter(torch.zeros(3, last.out_features))
            self.momenta = nn.Parameter(torch.zeros(stages - 1, 2))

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
            if noise is None:
                degradation = Degradation.estimated(
                    self.noise_estimator(sample_windows(images, mask, psf, self.sparse), psf)
                )
            else:
                degradation = Degradation.of_white_noise(checks.noise_levels(noise, images))
            stages = _Pass(self, observe(images, mask, psf, degradation, sparse=self.sparse))
            return stages.solution(filters, batched=signal.ndim == 4)

    def restore(self, photograph: Photograph) -> Tensor:
        """Return the restored images on the padded grid, in working units."""
        return _Pass(self, photograph).run().synthesis

    def to_sparse(self) -> "PhotoCSC":
        """Return a sparse model with these weights, as a start for training."""
        model = PhotoCSC(self.dictionary.detach(), self.stages, self.width, sparse=True)
        model.load_state_dict(self.state_dict(), strict=False)
        return model

    def working_maps(self) -> int:
        return 130 + 3 * self.width

    def extra_repr(self) -> str:
        return f"stages={self.stages}, width={self.width}, sparse={self.sparse}"

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        for key in [key for key in state if key.startswith(prefix)]:
            state[prefix + moved.key(key.removeprefix(prefix))] = state.pop(key)
        super()._load_from_state_dict(state, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for module in list(self.modules()):
            module._modules = {moved.PHOTO_PARTS.get(k, k): v for k, v in module._modules.items()}


class _Pass:
    """The stages of one pass, and the features that each hands on to the next."""

    coded: Coded | None = None

    def __init__(self, model: PhotoCSC, photograph: Photograph) -> None:
        self.model, self.photograph, self.data_step = model, photograph, RobustStep(photograph)
        weight = photograph.observation.problem.weight
        outputs = model.hypernetwork(_conditions(self.data_step))
        if model.sparse:
            outputs = outputs + _sampling_offset(model, photograph.observation.problem.sampling)
        self.hyperparameters = outputs.view(len(weight), model.stages, -1, 1, 1) / 4
        flags = [weight.clamp_max(2) - 1, photograph.clipped.to(weight.dtype) + photograph.suspect]
        self.flags = torch.cat([x.mean(1, keepdim=True) for x in flags], dim=1)
        self.penalties = Penalties(weight.new_ones(1), weight.new_ones(1, FILTERS))

    def stages(self) -> Iterator[Stage]:
        model, problem = self.model, self.photograph.observation.problem
        for index, filters in enumerate([*model.earlier_dictionaries, model.dictionary]):
            counts, depth = _hyperparameter_counts(model.width), index / max(model.stages - 1, 1)
            rho, overall, each, bias = self.hyperparameters[:, index].split(counts, dim=1)
            error = 0.03 * (0.6 * self.data_step.log_level + overall - 0.7 * depth).exp()
            self.unit = error * each.exp()
            log_weights = None if self.coded is None else self.coded.log_weights
            momenta = model.momenta[index - 1] if model.sparse and index else None
            data_step = partial(
                self.data_step,
                log_weights=log_weights,
                coefficients=rho,
                depth=depth,
                momenta=momenta,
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
        codes, sparsity = (
            functional.pad(x[:, :, :, None, :, None], (1, 0, 0, 0, 1, 0)).flatten(4).flatten(2, 3)
            for x in (state.codes[0], last.thresholds(features, self.unit))
        )
        signal = self.data_step.tone.encode(problem.signal) * problem.weight.sign()
        problem = problem._replace(scales=(filters,), signal=signal, sparsity=sparsity)
        blurred = problem.blurred(state.synthesis)
        state = state._replace(codes=(codes,), anchor=(codes,), blurred=blurred)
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


def _freeze(*estimators: nn.Module) -> None:
    """Hold their weights as buffers: they are fitted apart, and not every loss reaches them."""
    for part in (part for estimator in estimators for part in estimator.modules()):
        for name, weights in list(part.named_parameters(recurse=False)):
            delattr(part, name)
            part.register_buffer(name, weights.detach())


def _hyperparameter_counts(width: int) -> list[int]:
    """Count what a stage gets: the terms of log ρ, the error and each map's share, and biases."""
    return [2 * SPECTRAL_TERMS, 1, FILTERS, width]


def _sampling_offset(model: PhotoCSC, sampling: Sampling | None) -> Tensor:
    """Return what a kind of sampling adds to the hypernetwork's outputs."""
    lattice, slope, mosaic = 8 * model.sampling_offsets
    if sampling is None:
        return 0 * lattice  # DistributedDataParallel expects a gradient for every parameter.
    octaves = math.log2(sampling.pattern.shape[1] / 2)
    return lattice + octaves * slope if sampling.is_lattice() else mosaic


def _conditions(step: RobustStep) -> Tensor:
    """Return the hypernetwork's input ``(batch, CONDITIONS)``."""
    problem, degradation = step.photograph.observation.problem, step.photograph.degradation
    kinds = (problem.signal.shape[1] == 1, problem.blur is None)
    # The gamma flag is not an input. In training it predicts saturated lights, so the network would
    # learn to over-smooth every linear-light image.
    flags = [degradation.stated, *(torch.full_like(degradation.stated, kind) for kind in kinds)]
    levels, mtf_squared = (degradation.levels / 0.01).log() / 1.5, (step.mtf_squared + 1e-4).log()
    return torch.cat([levels, mtf_squared / 3 + 1, torch.stack(flags, 1)], dim=1)
