"""The photograph model's data step: a ``WienerStep`` in linear light, with learned weights."""

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.models.photo.preparation.noise import bands
from torchcsc.models.photo.preparation.observation import Photograph
from torchcsc.ops.fourier import convolve
from torchcsc.ops.tone import LONG_TOE
from torchcsc.unrolling import WienerStep

ALIASING = 0.005  # For each pixel of a pattern's period, aliasing is like noise of this level.
SPECTRAL_TERMS = 4  # of a stage's log ρ, for brightness and again for colour


class RobustStep:
    """Serves all stages of one pass.

    Attributes:
        image, change: What the last call returned, and what it added to get that.
        residual: ``s − Hx`` before that call, in standard deviations of the noise.
        log_level: The logarithm of each image's noise, which is 0 at 0.02.
        mtf_squared: ``(batch, 3)``, the share of the power in each band that the PSF passes.
    """

    def __init__(self, photograph: Photograph) -> None:
        self.photograph, self.tone = photograph, photograph.tone
        self.wiener = WienerStep(photograph.observation)
        self.image = self.change = self.residual = torch.zeros_like(photograph.observation.guess)
        self.received: Tensor | None = None
        laplacian, shares = self.wiener.laplacian, bands(self.change)
        self.terms = torch.cat([shares, (laplacian + 0.01).log()[None] / 4])
        levels = photograph.degradation.levels
        variance = torch.einsum("bcj,jhw->bchw", levels[:, :6].view(-1, 2, 3).square(), shares)
        # A wrong PSF's misfit has the spectrum of the image's detail.
        misfit = levels[:, 6].view(-1, 1, 1, 1).square() * 0.05 / (laplacian + 0.1)
        self.log_noise = (variance + misfit).log()
        level, sampling = (
            photograph.degradation.noise(),
            photograph.observation.problem.data.sampling,
        )
        if sampling is not None:
            level = (level.square() + (ALIASING * sampling.pattern.shape[1]) ** 2).sqrt()
        self.log_level = (level / 0.02).log().view(-1, 1, 1, 1)
        passed = torch.einsum("...hw,jhw->...j", self.wiener.mtf_squared, shares)
        self.mtf_squared = (passed / shares.sum((1, 2))).reshape(-1, 3).expand(len(levels), -1)

    def __call__(
        self,
        image: Tensor,
        log_weights: Tensor | None,
        coefficients: Tensor,
        depth: float,
        momenta: Tensor | None,
    ) -> Tensor:
        """Return a better image.

        ``log_weights`` come from the previous stage's network, and ``coefficients`` shape log ρ.
        ``depth`` runs from 0 in the first stage to 1 in the last. ``momenta`` extrapolate the
        image, as in FISTA: along what the last code step did, and along what the last stage did.
        """
        if momenta is not None:
            earlier = image if self.received is None else self.received
            self.received = image
            image = image + momenta[0] * (image - self.image) + momenta[1] * (image - earlier)
        laplacian, weight = self.wiener.laplacian, None
        if log_weights is None:  # The image is still constant, so its error is the whole scene.
            image = image + self.photograph.start
            light = blurred = self.tone.linearise(self.photograph.start)
            log_error = (0.007 / (laplacian + 0.01)).log()
        else:
            problem, light = self.photograph.observation.problem, self.tone.linearise(image)
            blurred = convolve(light, problem.data.blur)
            residual = (problem.data.signal - blurred) * self.photograph.precision
            weight = self._weights(residual, log_weights)
            self.residual = residual * problem.data.weight.sign()
            log_error = self.log_level - 0.3 * (laplacian + 0.1).log() - 5.5 - 1.5 * depth
        change = self.wiener.change(blurred, self._rho(log_error, coefficients), weight)
        self.change = self.tone.encode(light + change, LONG_TOE) - self.tone.encode(light, LONG_TOE)
        if (lamps := self.photograph.lamps) is not None:
            white = self.photograph.degradation.white.view(-1, 1, 1, 1)
            self.change = self.change + lamps * (white - image - self.change).relu()
        self.image = image + self.change
        return self.image

    def _weights(self, residual: Tensor, log_weights: Tensor) -> Tensor:
        """Weigh samples as a Cauchy loss does, and clipped ones as lower bounds."""
        factors = log_weights.contiguous().clamp(-8, 8).exp()
        factors = functional.interpolate(factors, scale_factor=2.0)
        usual, outlying, saturated = factors.split(1, dim=1)
        weak = self.photograph.suspect | (self.photograph.clipped & (residual < 0))
        return torch.where(weak, 0.05 * saturated, usual) / (
            1 + 0.003 * outlying * residual.square()
        )

    def _rho(self, log_error: Tensor, coefficients: Tensor) -> Tensor:
        """Return ρ, given a first guess at the log variance of the image's error."""
        learned = torch.einsum(
            "bcj,jhw->bchw", coefficients.view(-1, 2, SPECTRAL_TERMS), self.terms
        )
        brightness, colour = (self.log_noise - learned - log_error).split(1, dim=1)
        if self.change.shape[1] == 3:
            brightness = torch.cat([brightness - 1, colour + 1.5, colour + 1.5], dim=1)
        return brightness.clamp(-14, 14).exp()
