"""Classifying whether a blur acted on linear light, as in a camera, or on encoded values."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchcsc.models.blocks import Residual, softsign
from torchcsc.models.photo.preparation.noise import Degradation
from torchcsc.models.photo.preparation.windows import Windows, edge_taper
from torchcsc.ops.colour import luma
from torchcsc.ops.fourier import convolve, laplacian_response, power, spectrum
from torchcsc.ops.statistics import local_mean
from torchcsc.ops.tone import LONG_TOE, SRGB_GAMMA, ToneCurve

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
    """Looks at the edges, where deblurring the wrong way leaves a ripple on one side."""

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

    def forward(self, windows: Windows, degradation: Degradation) -> Tensor:
        """Return each image's log odds of linear light, given its black and white levels."""
        weights = next(self.buffers())
        psf, degradation = _for_each_window(windows, degradation, weights)
        features = _features(windows.images.to(weights).mean(1, keepdim=True), psf, degradation)
        votes = self.cnn(features.contiguous(memory_format=torch.channels_last))
        vote, confidence = (
            votes.unflatten(0, (windows.batch, -1)).transpose(1, 2).flatten(2).unbind(1)
        )
        confidence = functional.softplus(confidence)
        return (8 * (vote * confidence).sum(1) / (confidence.sum(1) + 10)).to(windows.images)


def odds_of_harmonics(windows: Windows, degradation: Degradation) -> Tensor:
    """Return the log odds of linear light that follow from the PSF's zeros.

    A curve that is applied after the blur puts harmonics at frequencies that the PSF had emptied.
    """
    return _log_odds(*_harmonics(windows, degradation, 1))


def robust_odds_of_harmonics(windows: Windows, degradation: Degradation) -> Tensor:
    """Return the same from the deepest zeros, ignoring harmonics too strong for a curve."""
    share, variance = _harmonics(windows, degradation, CHROMA_EXCESS)
    return _log_odds(share.minimum((2 * MOST_SHARE - share).clamp_min(UNDECIDED)), variance)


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


def _log_odds(share: Tensor, variance: Tensor) -> Tensor:
    return ((share - UNDECIDED) / (2 * variance)).clamp_min(-MOST_AGAINST).flatten()


def _harmonics(windows: Windows, degradation: Degradation, excess: float) -> tuple[Tensor, Tensor]:
    """Regress what lies in the PSF's zeros on what a tone curve would put there.

    Return the slope and its variance. The noise's variance is divided by ``excess``.
    """
    parts, count = windows.images, windows.batch
    psf, degradation = _for_each_window(windows, degradation, parts)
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
    core = (edge_taper(parts, psf, 1.5) == 1) * windows.weight
    # The deepest zeros count most: beside them, the scene's own harmonics come through.
    deepest = ridge / (excess * power(blur) + ridge)
    probe = convolve(predicted * core, deepest.square()) * core
    agreement, energy = (
        functional.avg_pool2d(probe * x, 16, ceil_mode=True).view(count, -1)
        for x in (luma(found), predicted)
    )
    total = energy.sum(1, keepdim=True).clamp_min(1e-12)
    share = agreement.sum(1, keepdim=True) / total
    variance = ((agreement - share * energy) / total).square().sum(1, keepdim=True) + SCATTER**2
    return share.maximum((-share).clamp_max(UNDECIDED)), variance  # Far below 0, neither way fits.


def _for_each_window(
    windows: Windows, degradation: Degradation, like: Tensor
) -> tuple[Tensor, Degradation]:
    assert windows.psf is not None
    psf, *fields = (windows.for_each(x.to(like)) for x in (windows.psf, *degradation))
    return psf, Degradation(*fields)


def _features(grey: Tensor, psf: Tensor, degradation: Degradation) -> Tensor:
    blur, noise = spectrum(psf, grey.shape[2:]), degradation.noise().view(-1, 1, 1, 1)
    wiener = blur.conj() / (power(blur) + 200 * noise.square() * (laplacian_response(grey) + 0.01))
    taper, sharp = edge_taper(grey, psf), []
    for tone in (_tone(degradation, 1), _tone(degradation, SRGB_GAMMA)):
        light = tone.linearise(grey)
        light = torch.lerp(convolve(light, blur), light, taper)
        sharp.append(tone.encode(convolve(light, wiener), LONG_TOE))
    both = (sharp[0] + sharp[1]) / 2
    around = local_mean(both, (5, 5))
    brightness = (grey - tone.black) / (tone.white - tone.black)
    details = [30 * (both - around), 100 * (sharp[1] - sharp[0]), 20 * (both - grey), 5 * both]
    return torch.cat([*map(softsign, details), 2 * brightness - 1, taper.expand_as(grey)], dim=1)


def _tone(degradation: Degradation, gamma: float) -> ToneCurve:
    black, white = (x.view(-1, 1, 1, 1) for x in (degradation.black, degradation.white))
    return ToneCurve(gamma, black, white)
