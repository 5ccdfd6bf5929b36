"""Networks that adapt a stage's thresholds to the codes (reweighted ℓ1): ours, or a user's."""

import inspect
from typing import Any

from torch import Tensor, nn
from torch.nn import functional

from torchcsc import checks
from torchcsc.ops.complex_maps import to_complex
from torchcsc.ops.shrinkage import soft_threshold
from torchcsc.ops.statistics import per_sample
from torchcsc.runtime import may_overwrite
from torchcsc.solvers.step import CodeStep
from torchcsc.unrolling.schedule import CONDITIONS, noise_power_laws
from torchcsc.unrolling.stage import Stage


class Reweighter(nn.Module):
    """Predicts a factor on each filter's threshold, per 2×2 cell, from local activity.

    It sees magnitudes only and can only change thresholds, so the image remains a sum of filters.
    """

    def __init__(self, dictionary: Tensor, width: int) -> None:
        super().__init__()
        filters = len(dictionary)
        like: dict[str, Any] = {"device": dictionary.device, "dtype": dictionary.dtype}
        self.gather = nn.Conv2d(filters, width, 3, padding=1, **like)
        self.condition = nn.Linear(CONDITIONS, width, bias=False, **like)
        self.spread = nn.Conv2d(width, width, 3, padding=1, **like)
        self.decide = nn.Conv2d(width, filters, 1, **like)
        for parameter in (*self.condition.parameters(), *self.decide.parameters()):
            nn.init.zeros_(parameter)

    def forward(
        self, activity: Tensor, features: Tensor, context: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The factors, laid out like ``activity``, and the context for the next stage."""
        shift = functional.linear(features, self.condition.weight.to(features.dtype))
        hidden = _convolve(self.gather, activity).add_(shift.to(activity.dtype)[:, :, None, None])
        context = _convolve(
            self.spread, (hidden if context is None else hidden.add_(context)).relu_()
        )
        return _convolve(self.decide, context.relu()).mul_(2).clamp_(max=8).exp_(), context


def _convolve(layer: nn.Conv2d, x: Tensor) -> Tensor:
    """In the dtype of ``x``, whatever that of the weights."""
    bias = None if layer.bias is None else layer.bias.to(x.dtype)
    return functional.conv2d(x, layer.weight.to(x.dtype), bias, padding=layer.padding)


class Reweighting:
    """One pass through the reweighters, which hand their context on from stage to stage."""

    def __init__(self, features: Tensor, penalised: Tensor) -> None:
        self.features = features
        self.context: Tensor | None = None
        # Activity is the mean magnitude in a cell, in units of a typical threshold. Unpenalised
        # filters carry the brightness, which should not matter.
        self.unit = (penalised / (4 * 0.03 * noise_power_laws(features)[0].exp()))[:, None, None]

    def __call__(self, reweighter: nn.Module, activity: Tensor, threshold: Tensor) -> Tensor:
        """The tensors are laid out as in ``CellBank``."""
        activity = (activity * self.unit.to(activity.dtype)).add_(1).log_().permute(0, 3, 1, 2)
        factors, self.context = reweighter(activity, self.features, self.context)
        return threshold * factors.permute(0, 2, 3, 1).unsqueeze(3)


class NeighbourThresholds(nn.Module):
    """Lowers a code's threshold where its neighbours are large, as reweighted ℓ1 does.

    The weights of Candès, Wakin and Boyd (2008) fall with each code's own magnitude. Here they
    are a sigmoid of one learned mix of all filters' mean magnitudes at the nearest 3×3 places.
    """

    def __init__(self, dictionary: Tensor) -> None:
        super().__init__()
        self.mix = nn.Parameter(dictionary.new_zeros(len(dictionary), len(dictionary)))

    def forward(self, codes: Tensor, thresholds: Tensor) -> Tensor:
        # Magnitudes count in typical thresholds. Unpenalised maps hold the brightness, and do not.
        unit = (thresholds > 0) / (thresholds.mean(1, keepdim=True) + 1e-20)
        box = codes.new_full((codes.shape[1], 1, 3, 3), 1 / 9)  # It is faster than avg_pool2d.
        means = functional.conv2d(codes.abs(), box, padding=1, groups=len(box)).mul_(unit)
        # A dilation leaves a 1×1 filter as it is, and sends it to oneDNN even on one thread.
        mix = self.mix.to(codes.dtype)[:, :, None, None]
        weights = functional.conv2d(means, mix, dilation=2).sigmoid_()
        largest = 2 * thresholds + 1e-20  # A zero would cost the backward pass a sweep.
        return weights.mul_(largest) if may_overwrite(weights, largest) else weights * largest


def with_thresholds_of(module: nn.Module, stage: Stage, noise: Tensor | None) -> Stage:
    """Let a module set the thresholds. It is told the noise if it has an argument of that name."""
    told = "noise" in inspect.signature(module.forward).parameters
    assert isinstance(stage.code_step, CodeStep)
    bank, plain = stage.code_step.bank, stage.code_step.shrinkage
    penalty, is_complex = stage.problem.penalty, stage.problem.is_complex()

    def prox(point: Tensor, last: Tensor) -> Tensor:
        codes = to_complex(point) if is_complex else point
        given = codes, plain.threshold[:, ::2] if is_complex else plain.threshold
        threshold = module(*given, noise=noise) if told else module(*given)
        if not checks.broadcasts(tuple(threshold.shape), tuple(codes.shape)):
            raise ValueError(
                f"thresholds returned shape {tuple(threshold.shape)}, which does not broadcast to "
                f"the codes {tuple(codes.shape)}"
            )
        threshold = threshold if isinstance(module, NeighbourThresholds) else threshold.relu()
        if penalty is None:
            return soft_threshold(point, threshold)
        if is_complex:
            threshold = threshold.expand(codes.shape).repeat_interleave(2, 1)
        rho = per_sample(stage.penalties.y0(), point)
        return penalty.prox(point, 1 / rho, threshold * rho, last)

    return stage._replace(code_step=CodeStep(bank, plain._replace(prox=prox)))
