"""Mask decoupling's data step on the image itself, with a penalty ρ for each frequency."""

import torch
from torch import Tensor

from torchcsc.ops.colour import opponent
from torchcsc.ops.fourier import convolve, laplacian_response, power
from torchcsc.ops.inverse import positive_inverse
from torchcsc.ops.products import exact_product
from torchcsc.ops.sampling import Sampling, aliased, whole_spectrum
from torchcsc.ops.statistics import per_sample
from torchcsc.solvers.arguments import Observation


class WienerStep:
    """Updates ``y1`` and its dual, and then adds the Wiener filter of what the image lacks.

    That is the change ``δ`` which minimises ``‖H(image + δ) − (y1 − u1)‖² + δᵀρδ``. One object
    serves all stages of a pass, and carries the dual from call to call.

    Args:
        observation: As ``UnrolledCSC.build_stages`` receives it.

    Attributes:
        laplacian: About the square of each frequency, from 0 to 4 for each axis, to shape ρ by.
    """

    def __init__(self, observation: Observation) -> None:
        self.data, self.y1 = observation.problem.data, observation.guess
        self.u1: Tensor | None = None
        self.laplacian, blur = laplacian_response(self.y1), self.data.blur
        self.mtf_squared = torch.ones_like(self.laplacian) if blur is None else power(blur)
        self.adjoint = None if blur is None else blur.conj().resolve_conj()

    def __call__(self, image: Tensor, rho: Tensor, weight: Tensor | None = None) -> Tensor:
        """Return a better image.

        Args:
            image: ``(B, C, *grid)``.
            rho: The variance of the noise over that of the image's error. It broadcasts to
                ``(B, C, *laplacian.shape)``. Three channels stand for brightness and two colours.
            weight: Factors on the samples' weights, such as those of robust regression.
        """
        return image + self.change(convolve(image, self.data.blur), rho, weight)

    def change(self, blurred: Tensor, rho: Tensor, weight: Tensor | None = None) -> Tensor:
        """Return ``δ`` alone, given the blurred image."""
        if self.u1 is None:  # In the first stage, y1 is the first guess.
            self.u1 = torch.zeros_like(self.y1)
        else:
            data = self.data if weight is None else self.data.reweighted(weight)
            prox = data.prox(per_sample(blurred.new_ones(1), blurred))
            self.y1, self.u1 = prox(blurred + self.u1, self.y1)
        return self._filtered(self.y1 - self.u1 - blurred, rho)

    def _filtered(self, residual: Tensor, rho: Tensor) -> Tensor:
        sampling, grid = self.data.sampling, residual.shape[2:]
        if sampling is None:
            gain = 1 / (self.mtf_squared + rho)
        elif sampling.is_lattice():
            residual, period = residual * sampling.mask, sampling.pattern.shape[1:]
            gain = 1 / (rho * (1 + aliased(self.mtf_squared / rho, grid, period)))
        else:
            residual, gain = _solve_mosaic(residual, self.mtf_squared / rho, sampling), 1 / rho
        response = gain if self.adjoint is None else gain * self.adjoint
        if residual.shape[1] != 3:
            return convolve(residual, response)
        return opponent(convolve(opponent(residual), response), inverse=True)


def _solve_mosaic(residual: Tensor, variance: Tensor, sampling: Sampling) -> Tensor:
    """Apply ``(I + K)⁻¹``, where ``K`` is the covariance of a colour mosaic's samples.

    ``variance`` is the spectrum of each opponent colour. A 2×2 pattern mixes each frequency with
    three others, which leaves one real 4×4 system for each such group.
    """
    (height, width), index = residual.shape[2:], torch.arange(4, device=residual.device)

    def grouped(x: Tensor) -> Tensor:
        return x.unflatten(3, (2, -1)).unflatten(2, (2, -1)).permute(0, 3, 5, 1, 2, 4).flatten(3)

    carriers = torch.fft.fft2(opponent(sampling.pattern[None])[0], norm="forward").real.flatten(1)
    mixing = carriers[:, index[:, None] ^ index].flatten(0, 1)  # from colour and frequency
    variance = variance.expand(len(residual), 3, height, width // 2 + 1)
    products = (mixing[:, :, None] * mixing[:, None]).flatten(1)
    system = exact_product(grouped(whole_spectrum(variance, (height, width))), products)
    system = system.unflatten(3, (4, 4))
    # The second ridge keeps the systems positive definite in float32.
    identity = torch.diag_embed(torch.ones_like(system[..., 0]))
    system = system + identity * (1 + 4 * torch.finfo(system.dtype).eps * system)
    samples = (residual * sampling.mask).sum(1, keepdim=True)
    right = torch.view_as_real(grouped(torch.fft.fft2(samples)))
    solved = torch.view_as_complex(exact_product(positive_inverse(system), right))
    solved = solved.unflatten(3, (2, 2)).permute(0, 3, 1, 4, 2).reshape(-1, 1, height, width)
    return torch.fft.ifft2(solved).real * sampling.mask
