"""The model for photon counts, in images and volumes."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchcsc import checks
from torchcsc.dictionary import DictionaryLike, as_scales
from torchcsc.models.blocks import softsign
from torchcsc.models.photons.exposure import FAINT, window_for
from torchcsc.ops.boundary import Window
from torchcsc.ops.fourier import invert, multiplicity, power, spectrum, transform
from torchcsc.ops.scales import layout_of
from torchcsc.ops.statistics import per_sample
from torchcsc.ops.strips import in_strips
from torchcsc.parameters import DictionaryModule

SIGMAS = (0.65, 1.2, 2.5, 6.0)


def gaussian_profiles() -> Tensor:
    profiles = (-0.5 * (torch.arange(-24, 25) / torch.tensor(SIGMAS)[:, None]) ** 2).exp()
    return functional.normalize(profiles, p=1)[:, None]


class PhotonCSC(DictionaryModule):
    """Learned Richardson-Lucy deconvolution, on non-negative codes of four Gaussians.

    Multiplying each code by ``Dᵀ Hᵀ (s / HDx)`` is the step of Richardson (1972) and Lucy (1974).
    One small network, shared by all stages and samples, sets each step's length, momentum and λ.

    Args:
        dictionary: Profiles ``(M, 1, k)`` that sum to 1, narrowest first. Each filter has its
            profile along every axis.
        stages: The number of steps.
        width: Hidden features of the network.
    """

    stored_arguments = ("stages", "width")
    padding, init = "auto", "smooth"

    def __init__(self, dictionary: DictionaryLike, stages: int, width: int) -> None:
        super().__init__()
        self.stages = checks.integer("stages", stages, 1, checks.MOST_STAGES)
        self.width = checks.integer("width", width, 1)
        self._layout = layout_of(scales := as_scales(dictionary))
        self._hold("dictionary", scales[0], learn=False)
        count = len(self.dictionary)
        self.enter, self.middle = nn.Linear(3 * count + 4, width), nn.Linear(width, width)
        self.leave, self.from_blur = nn.Linear(width, 4 * count), nn.Linear(count + 2, width)
        self.stage_features = nn.Parameter(torch.zeros(stages, width))
        self.stage_steps = nn.Parameter(torch.zeros(stages, 4 * count))
        for parameter in self.leave.parameters():
            nn.init.zeros_(parameter)

    def forward(self, counts: Tensor, mask: Tensor | None, psf: Tensor, floor: Tensor) -> Tensor:
        """Return the sharp light above ``floor`` ``(B,)``, for counts ``(B, 1, *size)``."""
        return window_for(counts, psf).crop(self.on_grid(counts, mask, psf, floor))

    def on_grid(self, counts: Tensor, mask: Tensor | None, psf: Tensor, floor: Tensor) -> Tensor:
        """Return the same on the grid of ``window_for``, with the light from beyond the frame."""
        optics = _Optics(counts, mask, psf, self.dictionary)
        floor = per_sample(floor, counts) + FAINT
        light = optics.window.pad(counts - floor)
        codes = optics.first_codes(light, floor)
        step, context = torch.zeros_like(codes), self.from_blur(optics.conditions)
        brightest = per_sample(light.flatten(1).amax(1).relu() + 1, light)
        brightest = brightest / per_sample(optics.norms[:, 1:, 0].square(), light)
        for stage in range(self.stages):
            state = (codes, step, *optics.evidence(codes, light, floor), optics.coverage)
            stepped = partial(self._step, stage, context, optics.norms)
            step = in_strips(stepped, *(x.flatten(2) for x in state)).view(codes.shape)
            del state  # A third of the memory would otherwise be held through the next stage.
            codes = codes * step.exp() + 1e-7
            # Beyond the frame little holds a code back, and rounding would bring its light inside.
            codes = codes.minimum(brightest)
        return optics.after_plain_step(codes, light, floor)

    def _step(self, stage: int, context: Tensor, norms: Tensor, *state: Tensor) -> Tensor:
        """Return the logarithm of the factor on each code."""
        codes, last, ratios, sharp, level, variance, coverage = state
        noise = variance.sqrt() / level
        deviations = norms * noise  # the standard deviation of each ratio
        sizes = (torch.cat([codes, sharp], dim=1) / level + 1e-3).log() / 2 + 0.5
        scale = deviations[:, 1:].sqrt()
        features = [
            sizes,
            softsign(2 * ratios / deviations),
            softsign(last / scale),
            noise.log() / 2 + 1,
        ]
        hidden = self.enter.weight @ torch.cat([*features, coverage], dim=1)
        hidden = (
            hidden + (self.enter.bias + context + self.stage_features[stage])[..., None]
        ).relu()
        hidden = hidden + (self.middle.weight @ hidden + self.middle.bias[:, None]).relu()
        outputs = self.leave.weight @ hidden + (self.leave.bias + self.stage_steps[stage])[:, None]
        length, acceleration, momentum, sparsity = (outputs / 2).chunk(4, dim=1)
        steps = (1 + ratios).clamp_min(0.05).log()
        step = 3 * length.sigmoid() * steps[:, 1:] + acceleration.tanh() * steps[:, :1]
        step = step + (2 * momentum + 1).sigmoid() * last - 0.5 * sparsity * scale * coverage
        return step.clamp(-2, 2)

    def working_maps(self) -> int:
        return 11 * len(self.dictionary) + 12

    def extra_repr(self) -> str:
        return f"stages={self.stages}, width={self.width}"


class _Optics:
    """The dictionary, the blur and the mask on a grid with room for the light from outside."""

    def __init__(self, counts: Tensor, mask: Tensor | None, psf: Tensor, profiles: Tensor) -> None:
        self.ndim = ndim = counts.ndim - 2
        self.window: Window = window_for(counts, psf)
        self.grid = grid = self.window.grid
        self.weight = self.window.pad(torch.ones_like(counts) * (1 if mask is None else mask))
        self.filters = profiles.new_ones(len(profiles))
        for axis, length in enumerate(grid):
            response = spectrum(profiles[:, 0], (length,)).real
            if axis < ndim - 1:
                response = torch.cat([response, response[:, 1:-1].flip(1)], dim=1)
            self.filters = self.filters[..., None] * response.view(
                -1, *[1] * axis, response.shape[1]
            )
        self.blur = spectrum(psf, grid)
        mtf_squared = power(self.blur)
        # The first one is a Wiener filter, which gets at the detail in fewer steps.
        wiener = self.filters[:1] * 1.03 / (mtf_squared + 0.03)
        analysis = torch.cat(
            [wiener, self.filters.expand(len(mtf_squared), *self.filters.shape)], 1
        )
        energies = analysis.square() * mtf_squared * multiplicity(mtf_squared, grid)
        # A real factor on a spectrum would be copied to a complex one at every stage.
        self.analysis_filters = analysis * self.blur.conj()
        self.filters = self.filters.to(self.blur.dtype)
        self.norms = energies.flatten(2).sum(2, keepdim=True).sqrt()
        sensitivity = self._analysed(self.weight)[:, 1:].clamp_min(0)
        self.coverage, self.sensitivity = (
            sensitivity[:, :1].clone(),
            torch.cat([sensitivity[:, :1] + 0.1, sensitivity + FAINT], 1),
        )
        logs = self.norms[..., 0].log() / 1.5 + 2
        self.conditions = torch.cat([logs, torch.full_like(logs[:, :1], ndim - 2.5)], dim=1)

    def first_codes(self, light: Tensor, floor: Tensor) -> Tensor:
        """Share the signal's local mean out equally among the filters."""
        mean = self._total(light) / self._total(torch.ones_like(light))
        local = self._analysed(self.weight * light)[:, -1:] + FAINT * mean
        local = (local / self.sensitivity[:, -1:]).clamp_min(0) + 0.03 * (floor + mean.abs()).sqrt()
        return (local / len(self.filters)).expand(-1, len(self.filters), *self.grid)

    def synthesised(self, codes: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``Dx`` and ``HDx``."""
        sharp = (transform(codes, self.ndim) * self.filters).sum(1, keepdim=True)
        first, second = (invert(x, self.grid).clamp_min(0) for x in (sharp, sharp * self.blur))
        return first, second

    def evidence(self, codes: Tensor, light: Tensor, floor: Tensor) -> tuple[Tensor, ...]:
        """Return Richardson-Lucy's ratios less 1, ``Dx``, the local level and the variance."""
        sharp, blurred = self.synthesised(codes)
        variance = floor + blurred
        ratios = self.correlated((light - blurred) / variance)
        # Over a high floor, the plain step would hardly move faint codes.
        level = torch.minimum(variance, blurred + 0.3 * variance.sqrt())
        return ratios * (variance / level), sharp, level, variance

    def correlated(self, error: Tensor) -> Tensor:
        """Average ``error`` under the Wiener filter, and then under each blurred filter."""
        return self._analysed(self.weight * error) / self.sensitivity

    def after_plain_step(self, codes: Tensor, light: Tensor, floor: Tensor) -> Tensor:
        """Return ``Dx`` after one step of Richardson-Lucy, which has no λ to lose light to."""
        blurred = self.synthesised(codes)[1]
        ratios = self.correlated((light - blurred) / (floor + blurred))
        return self.synthesised(codes * (1 + ratios[:, 2:3]).clamp_min(0))[0]

    def _analysed(self, image: Tensor) -> Tensor:
        return invert(transform(image, self.ndim) * self.analysis_filters, self.grid)

    def _total(self, image: Tensor) -> Tensor:
        return per_sample((self.weight * image).flatten(1).sum(1), image) + 1e-12
