"""``restore`` and ``Deblur`` with operators that are not convolutions."""

from types import SimpleNamespace

import numpy as np
import pytest
import skimage.data
import torch

from torchcsc import Deblur, motion_psf, restore
from torchcsc.physics import Blur, Downsample, MaskedFourier

SCENE = torch.from_numpy(skimage.data.camera()[100:148, 200:248])[None, None] / 255
BLUR = Blur(motion_psf(7, 30))
FOREIGN = SimpleNamespace(A=BLUR.A, A_adjoint=BLUR.A_adjoint)


def psnr(image):
    return float(-10 * (image - SCENE).abs().square().mean().log10())


def noisy(values, sigma):
    random = torch.Generator().manual_seed(0)
    return values + sigma * torch.randn(values.shape, generator=random)


@pytest.mark.slow
def test_a_foreign_blur_is_undone_as_well_as_its_psf_and_the_noise_is_found():
    observed, steps = noisy(BLUR.A(SCENE), 0.01), []
    sharp, estimates = Deblur(FOREIGN, progress=steps.append).solve(observed)
    assert psnr(sharp) > psnr(Deblur(BLUR.psf)(observed)) - 0.5
    assert estimates.noise.item() == pytest.approx(0.01, rel=0.3)
    assert steps[-1] == 1


@pytest.mark.slow
def test_an_array_of_k_space_gives_a_complex_image():
    columns = torch.arange(48)
    scanner = MaskedFourier(((columns - 24).abs() < 5) | (columns % 7 % 3 == 0))
    samples = scanner.A(SCENE)
    image = restore(samples[0, 0].numpy(), scanner)
    assert (image.shape, image.dtype) == ((48, 48), np.complex64)
    assert psnr(torch.from_numpy(image)) > psnr(scanner.A_adjoint(samples)) + 2


@pytest.mark.slow
def test_integers_keep_their_type_and_masked_samples_do_not_count():
    stored = (255 * BLUR.A(SCENE)[0, 0]).round().byte().numpy()
    seen = np.random.default_rng(0).random(stored.shape) > 0.2
    image = restore(np.where(seen, stored, 255).astype(np.uint8), FOREIGN, mask=seen, noise=0.003)
    assert image.dtype == np.uint8
    assert psnr(torch.from_numpy(image) / 255) > psnr(BLUR.A(SCENE)) + 4


@pytest.mark.slow
def test_a_measurement_of_another_shape_and_its_gradient():
    matrix = torch.randn(160, 256, generator=torch.Generator().manual_seed(0)) / 13
    sensing = SimpleNamespace(
        A=lambda x: x.flatten(1) @ matrix.T, A_adjoint=lambda y: (y @ matrix).view(-1, 1, 16, 16)
    )
    scene = SCENE[..., :16, :16]
    values = sensing.A(scene).requires_grad_()
    image = Deblur(sensing, 0.002)(values)
    least_norm = (values @ torch.linalg.pinv(matrix).T).view(scene.shape)
    assert (image - scene).norm() < 0.3 * (least_norm - scene).norm()
    assert torch.autograd.grad(image.sum(), values)[0].isfinite().all()


def test_a_wrong_adjoint_or_a_class_is_refused():
    with pytest.raises(ValueError, match="not the adjoint"):
        Deblur(SimpleNamespace(A=BLUR.A, A_adjoint=lambda y: 2 * y))(SCENE)
    with pytest.raises(TypeError, match="must be an instance"):
        Deblur(MaskedFourier)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.01, None])
def test_a_sparse_operator_does_as_well_as_the_same_samples_under_a_mask(noise):
    kept = torch.zeros(48, 48)
    kept[::2, ::4] = 1
    sampling = SimpleNamespace(A=lambda x: kept * x, A_adjoint=lambda y: kept * y)
    observed = kept * noisy(SCENE, 0.01)
    assert psnr(Deblur(sampling, noise)(observed)) > psnr(Deblur(None, 0.01)(observed, kept)) - 1


@pytest.mark.parametrize(
    ("image", "noise", "cause"),
    [
        (np.ma.masked_less(np.eye(16), 1), None, "masked array"),
        (np.eye(16, dtype=np.uint8), 5, "fraction of full scale"),
        (np.eye(16), -1, "not negative"),
        (np.eye(16) + 1e7, None, "subtract the offset"),
    ],
)
def test_arrays_are_checked_as_they_are_without_an_operator(image, noise, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        restore(image, FOREIGN, noise=noise)


@pytest.mark.slow
def test_a_psf_and_noise_for_one_call_leave_the_module_as_it_was():
    server, observed = Deblur(motion_psf(5, 0), 0.1), noisy(BLUR.A(SCENE), 0.01)
    before = server(observed)
    for psf, noise in ((BLUR.psf, 0.01), (None, None), (Downsample(2), 0.02)):
        assert server(observed, psf=psf, noise=noise).equal(Deblur(psf, noise)(observed))
    assert server(observed).equal(before)
    with pytest.raises(ValueError, match="noise must be non-negative"):
        server(observed, noise=-1)
