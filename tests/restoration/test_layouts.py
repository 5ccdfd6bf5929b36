"""The shapes of images and masks that Deblur takes, and those that it refuses."""

import warnings

import pytest
import skimage.data
import torch

from torchcsc import Deblur, Denoiser, gaussian_psf
from torchcsc.models.photons.detector import looks_like_counts

PSF = gaussian_psf(0.8)


@pytest.mark.parametrize("model", ["photo", "photo-2", "photons", "admm"])
@pytest.mark.parametrize("shape", [(20,), (3, 16, 1), (2, 1, 1, 1)], ids=str)
def test_a_mask_broadcasts(model, shape):
    deblur, image, mask = Deblur(PSF, model=model), torch.rand(2, 3, 16, 20), torch.ones(shape)
    mask.view(-1)[1] = 0 if mask.numel() > 2 else 0.5
    torch.testing.assert_close(deblur(image, mask), deblur(image, mask.expand_as(image).clone()))


@pytest.mark.parametrize("shape", [(2, 16, 20, 3), (16, 20, 3), (1, 16, 20, 1), (1, 16, 20, 4)])
def test_channels_that_come_last_are_refused(shape):
    for run in (Deblur(PSF, model="admm"), lambda x: Denoiser("admm")(x, 0.1)):
        with pytest.raises(ValueError, match=r"channels seem to come last.*movedim\(-1, -3\)"):
            run(torch.rand(shape))


@pytest.mark.parametrize("period", [(2, 2), (1, 2), (3, 3)])
def test_a_photograph_under_a_regular_mask_is_not_taken_for_counts(period):
    image = torch.from_numpy(skimage.data.camera() / 255).float()[None, 60:156, 150:246]
    mask = torch.zeros_like(image)
    mask[:, :: period[0], :: period[1]] = 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        Deblur(PSF, model="photo")(image, mask)


def test_counts_with_a_dead_column_are_still_recognised():
    light, mask = torch.full((1, 96, 96), 5.0), torch.ones(1, 96, 96)
    light[:, 20:50, 20:50], mask[..., 70] = 2000, 0
    assert looks_like_counts(torch.poisson(light) * mask, mask)
