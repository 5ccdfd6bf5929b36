"""The photograph model's prediction of what lies beyond the frame."""

import pytest
import torch
from torch.nn import functional

from torchcsc.models.photo.preparation.surroundings import _halved, predict_surroundings
from torchcsc.ops.boundary import Window
from torchcsc.ops.fourier import convolve, spectrum


@pytest.mark.parametrize("shape", [(1, 13), (14, 15), (16, 3)])
def test_the_halved_psf_blurs_cells_as_the_whole_one_does(shape):
    psf, cells = torch.rand(1, 1, *shape), torch.rand(1, 1, 20, 24)
    whole = convolve(functional.interpolate(cells, scale_factor=2.0), spectrum(psf, (40, 48)))
    half = convolve(cells, spectrum(_halved(psf), (20, 24)))
    torch.testing.assert_close(half, functional.avg_pool2d(whole, 2))


def test_it_keeps_what_is_seen_and_has_true_gradients():
    window, noise = Window((19, 22), (8, 8), (40, 44)), torch.tensor([0.02]).double()
    image, psf = torch.rand(1, 1, 19, 22).double(), torch.rand(1, 1, 13, 13).double()
    doubtful = ~window.pad(torch.rand(1, 1, 19, 22) > 0.02)

    def run(image, psf):
        return predict_surroundings(window.mirror(image), doubtful, window, psf / psf.sum(), noise)

    torch.testing.assert_close(run(image, psf)[~doubtful], window.pad(image)[~doubtful])
    assert torch.autograd.gradcheck(
        run, (image.requires_grad_(), psf.requires_grad_()), eps=1e-7, fast_mode=True
    )
