"""Networks that adapt a stage's thresholds to the codes (reweighted ℓ1): ours, or a user's."""

from typing import Any

from torch import Tensor, nn
from torch.nn import functional

from torchcsc import checks
from torchcsc.backends.bank import Shrinkage
from torchcsc.models.unrolled.schedule import CONDITIONS, noise_power_laws
from torchcsc.ops.complex_maps import to_complex
from torchcsc.terms import Penalty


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


def with_thresholds_of(module: nn.Module, plain: Shrinkage, modulus: Penalty | None) -> Shrinkage:
    """Let a user's module set the thresholds. ``modulus`` is the penalty of complex codes."""

    def prox(point: Tensor, last: Tensor) -> Tensor:
        codes = point if modulus is None else to_complex(point)
        threshold = module(codes, plain.threshold if modulus is None else plain.threshold[:, ::2])
        if not checks.broadcasts(tuple(threshold.shape), tuple(codes.shape)):
            raise ValueError(
                f"thresholds returned shape {tuple(threshold.shape)}, which does not broadcast to "
                f"the codes {tuple(codes.shape)}"
            )
        threshold = threshold.relu()
        if modulus is not None:
            threshold = threshold.expand(codes.shape).repeat_interleave(2, 1)
        return (modulus or Penalty()).prox(point, point.new_ones(()), threshold, last)

    return plain._replace(prox=prox)
