"""Judging whether a blur acted on light, as in a camera, or on its code, as in an editor."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchcsc.operators.fourier import convolve, curvature, power, spectrum
from torchcsc.operators.tone import SRGB_GAMMA
from torchcsc.unrolled.photo.appraisal import Appraisal, windows
from torchcsc.unrolled.photo.coder import Residual, squashed
from torchcsc.unrolled.photo.defects import screened
from torchcsc.unrolled.photo.fitting import TOE


class CurveJudge(nn.Module):
    """Deblurs both ways, and looks at the edges: the wrong way leaves a ripple on one side."""

    def __init__(self) -> None:
        super().__init__()
        self.votes = nn.Sequential(
            nn.Conv2d(6, 24, 4, stride=2, padding=1),
            nn.ReLU(),
            nn.Conv2d(24, 32, 4, stride=2, padding=1),
            Residual(32),
            Residual(32),
            nn.ReLU(),
            nn.Conv2d(32, 2, 1),
        )

    def forward(self, images: Tensor, mask: Tensor | None, psf: Tensor, known: Appraisal) -> Tensor:
        """Each image's log odds of linear light. ``known`` must have its black and white."""
        count, weights = len(images), next(self.buffers())
        grey = windows(images).mean(1, keepdim=True).to(weights)
        mask = None if mask is None else windows(mask).amin(1, keepdim=True).to(weights)
        psf, *fields = (
            x.to(weights).repeat_interleave(len(grey) // count, 0) for x in (psf, *known)
        )
        clues = _clues(screened(grey, mask, psf)[0], psf, Appraisal(*fields))
        votes = self.votes(clues.contiguous(memory_format=torch.channels_last))
        vote, say = votes.unflatten(0, (count, -1)).transpose(1, 2).flatten(2).unbind(1)
        say = functional.softplus(say)
        return (8 * (vote * say).sum(1) / (say.sum(1) + 10)).to(images)


def _clues(grey: Tensor, psf: Tensor, known: Appraisal) -> Tensor:
    blur, noise = spectrum(psf, grey.shape[2:]), known.noise().view(-1, 1, 1, 1)
    wiener = blur.conj() / (power(blur) + 200 * noise.square() * (curvature(grey) + 0.01))
    # Fading into its own circular blur keeps a window's border from ringing.
    rows, columns = (
        (torch.arange(n, device=grey.device, dtype=grey.dtype) + 0.5) / (k / 2 + 2)
        for n, k in zip(grey.shape[2:], psf.shape[2:], strict=True)
    )
    inside = torch.outer(*(x.minimum(x.flip(0)).clamp_max(1) for x in (rows, columns)))
    sharp = []
    for gamma in (1, SRGB_GAMMA):
        tone = known._replace(gamma=torch.full_like(known.gamma, gamma)).tone()
        light = tone.light(grey)
        light = torch.lerp(convolve(light, blur), light, inside)
        sharp.append(tone.code(convolve(light, wiener), TOE))
    both = (sharp[0] + sharp[1]) / 2
    around = functional.avg_pool2d(both, 5, 1, 2, count_include_pad=False)
    brightness = (grey - tone.black) / (tone.white - tone.black)
    details = [30 * (both - around), 100 * (sharp[1] - sharp[0]), 20 * (both - grey), 5 * both]
    return torch.cat([*map(squashed, details), 2 * brightness - 1, inside.expand_as(grey)], dim=1)
