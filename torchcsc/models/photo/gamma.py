"""Classifying whether a blur acted on linear light, as in a camera, or on encoded values."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchcsc.models.blocks import Residual, softsign
from torchcsc.models.photo.data_step import TOE
from torchcsc.models.photo.noise import Degradation
from torchcsc.models.photo.windows import Windows, edge_taper
from torchcsc.ops.colour import luma
from torchcsc.ops.fourier import convolve, laplacian_response, power, spectrum
from torchcsc.ops.statistics import local_mean
from torchcsc.ops.tone import SRGB_GAMMA, ToneCurve

# Of the harmonics that a curve predicts, validation images blurred in code show under 0.2, and
# those blurred in light about 0.6.
UNDECIDED, SCATTER = 0.3, 0.15
MOST_SHARE = 1.1
# The noise level includes a JPEG's chroma errors, which the regression on luma does not see. Its
# variance is divided by this, since it would otherwise widen the stop band.
CHROMA_EXCESS = 4
MOST_AGAINST = 3.5  # log odds; clipped lamps hide the harmonics
WHITE_NOISE_ODDS = -4.0


class GammaClassifier(nn.Module):
    """Weighs two signs of linear light.

    A network looks at the edges, where deblurring the wrong way leaves a ripple on one side. And
    a curve applied after the blur puts harmonics at frequencies that the PSF had emptied.
    """

    def __init__(self) -> None:
        super().__init__()
        self.cnn = nn.Sequential(
            nn.Conv2d(6, 24, 4, stride=2, padding=1),
            nn.ReLU(),
            nn.Conv2d(24, 32, 4, stride=2, padding=1),
            Residual(32),
            Residual(32),
            nn.ReLU(),
            nn.Conv2d(32, 2, 1),
        )

    def forward(self, windows: Windows, psf: Tensor, degradation: Degradation) -> Tensor:
        """Return each image's log odds of linear light, given its black and white levels."""
        count, weights = windows.batch, next(self.buffers())
        parts = windows.images.to(weights)
        psf, *fields = (
            x.to(weights).repeat_interleave(len(parts) // count, 0) for x in (psf, *degradation)
        )
        degradation = Degradation(*fields)
        features = _features(parts.mean(1, keepdim=True), psf, degradation)
        votes = self.cnn(features.contiguous(memory_format=torch.channels_last))
        vote, confidence = votes.unflatten(0, (count, -1)).transpose(1, 2).flatten(2).unbind(1)
        confidence = functional.softplus(confidence)
        ripples = 8 * (vote * confidence).sum(1) / (confidence.sum(1) + 10)
        weight = None if windows.weight is None else windows.weight.to(weights)
        harmonics = _odds_of_harmonics(parts, weight, psf, degradation, count)
        return (ripples + harmonics).to(windows.images)


def prior_odds(windows: Windows, degradation: Degradation) -> Tensor:
    """Return the log odds of linear light that follow from the kind of picture.

    A camera that blurs light also demosaics and compresses, after which its bands of noise differ
    fourfold or more. Noise that is alike in all bands was added to the stored values. And a picture
    that is mostly white is a page or a drawing, whose lines would pass for gaps between lamps.
    """
    levels, samples = degradation.levels[:, :6], windows.original.reshape(windows.batch, -1)
    unevenness = (levels.amax(1) / levels.amin(1)).log()
    white = (samples >= degradation.top[:, None]).to(levels.dtype).mean(1)
    return torch.where(white > 0.5, -torch.inf, WHITE_NOISE_ODDS * (2 - 2 * unevenness).clamp(0, 1))


def _odds_of_harmonics(
    parts: Tensor, weight: Tensor | None, psf: Tensor, degradation: Degradation, count: int
) -> Tensor:
    """Regress what lies in the PSF's zeros on what a tone curve would put there."""
    blur, taper = spectrum(psf, parts.shape[2:]), edge_taper(parts, psf)
    ridge = 15 * degradation.noise().view(-1, 1, 1, 1).square() * (laplacian_response(parts) + 0.01)
    stop_band, tone = ridge / (power(blur) + ridge), _tone(degradation, SRGB_GAMMA)

    def in_stop_band(x: Tensor) -> Tensor:
        return convolve(torch.lerp(convolve(x, blur), x, taper), stop_band)

    found = in_stop_band(parts)
    denoised = parts - found * taper  # Noise must not predict itself.
    predicted = luma(
        in_stop_band(denoised) - in_stop_band(tone.linearise(denoised)) / tone.slope(denoised)
    )
    core = edge_taper(parts, psf, 1.5) == 1
    core = core if weight is None else core * weight
    # The deepest zeros count most: beside them, the scene's own harmonics come through.
    deepest = stop_band if weight is None else ridge / (CHROMA_EXCESS * power(blur) + ridge)
    probe = convolve(predicted * core, deepest.square()) * core
    agreement, energy = (
        functional.avg_pool2d(probe * x, 16, ceil_mode=True).view(count, -1)
        for x in (luma(found), predicted)
    )
    total = energy.sum(1, keepdim=True).clamp_min(1e-12)
    share = agreement.sum(1, keepdim=True) / total
    variance = ((agreement - share * energy) / total).square().sum(1, keepdim=True) + SCATTER**2
    share = share.maximum((-share).clamp_max(UNDECIDED))  # Far below zero, neither way fits.
    if weight is not None:  # Nor does either fit far above one, as beside something sharp.
        share = share.minimum((2 * MOST_SHARE - share).clamp_min(UNDECIDED))
    return ((share - UNDECIDED) / (2 * variance)).clamp_min(-MOST_AGAINST).flatten()


def _features(grey: Tensor, psf: Tensor, degradation: Degradation) -> Tensor:
    blur, noise = spectrum(psf, grey.shape[2:]), degradation.noise().view(-1, 1, 1, 1)
    wiener = blur.conj() / (power(blur) + 200 * noise.square() * (laplacian_response(grey) + 0.01))
    taper, sharp = edge_taper(grey, psf), []
    for tone in (_tone(degradation, 1), _tone(degradation, SRGB_GAMMA)):
        light = tone.linearise(grey)
        light = torch.lerp(convolve(light, blur), light, taper)
        sharp.append(tone.encode(convolve(light, wiener), TOE))
    both = (sharp[0] + sharp[1]) / 2
    around = local_mean(both, (5, 5))
    brightness = (grey - tone.black) / (tone.white - tone.black)
    details = [30 * (both - around), 100 * (sharp[1] - sharp[0]), 20 * (both - grey), 5 * both]
    return torch.cat([*map(softsign, details), 2 * brightness - 1, taper.expand_as(grey)], dim=1)


def _tone(degradation: Degradation, gamma: float) -> ToneCurve:
    black, white = (x.view(-1, 1, 1, 1) for x in (degradation.black, degradation.white))
    return ToneCurve(gamma, black, white)
