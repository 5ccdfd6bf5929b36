"""Working beside SPORCO, DeepInverse and torchvision, checked against those libraries."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from skimage import data
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchcsc import Deblur, Denoiser, MaskedCSC, UnrolledCSC, gaussian_psf
from torchcsc.interop import Reconstructor, from_sporco, to_sporco
from torchcsc.physics import Downsample

CASES = {
    "grey": ([(3, 1, 4, 5)], (12, 14)),
    "colour": ([(4, 3, 5, 4)], (12, 14)),
    "one filter": ([(1, 1, 4, 4)], (12, 14)),
    "1-D": ([(3, 1, 6)], (20,)),
    "1-D, two channels": ([(3, 2, 5)], (20,)),
    "3-D": ([(2, 1, 2, 3, 4)], (6, 8, 10)),
    "multiscale": ([(2, 1, 3, 3), (3, 1, 6, 4), (1, 1, 2, 7)], (12, 14)),
    "multiscale colour": ([(2, 3, 4, 4), (2, 3, 7, 7)], (12, 14)),
}


def random_scales(shapes):
    return [torch.randn(shape, dtype=torch.float64) / 4 for shape in shapes]


def sporco_codes(codes, scales):
    """``(M, *size)`` as ``(*size, 1, 1, M)``, moved to SPORCO's filter origin."""
    kernels = [scale.shape[2:] for scale in scales for _ in scale]
    rolled = [
        x.roll([-(k // 2) for k in kernel], list(range(x.ndim)))
        for x, kernel in zip(codes, kernels, strict=True)
    ]
    return torch.stack(rolled, dim=-1)[..., None, None, :].numpy()


@pytest.mark.parametrize(("shapes", "size"), CASES.values(), ids=CASES)
def test_sporco_finds_the_same_codes_and_reconstruction(shapes, size):
    cbpdn = pytest.importorskip("sporco.admm.cbpdn")
    scales = random_scales(shapes)
    signal = torch.randn(shapes[0][1], *size, dtype=torch.float64)
    array, _ = to_sporco(scales)
    options = {"MaxMainIter": 15, "rho": 2.0, "RelaxParam": 1.0, "AutoRho": {"Enabled": False}}
    theirs = cbpdn.ConvBPDN(
        array,
        signal.movedim(0, -1).squeeze(-1).numpy(),
        0.1,
        cbpdn.ConvBPDN.Options(options),
        dimK=0,
        dimN=len(size),
    )
    theirs.solve()
    ours = MaskedCSC(scales, 0.1, rho=2.0, iterations=15, method="unmasked").solve(signal)
    codes = sporco_codes(ours.codes, scales)
    assert codes.any()
    np.testing.assert_allclose(codes, theirs.Y, atol=1e-9)
    np.testing.assert_allclose(
        ours.reconstruct().movedim(0, -1), theirs.reconstruct(codes)[..., 0], atol=1e-9
    )


@pytest.mark.parametrize(("shapes", "size"), CASES.values(), ids=CASES)
def test_round_trip_is_exact_and_sporco_reads_dsz_alike(shapes, size):
    cnvrep = pytest.importorskip("sporco.cnvrep")
    scales = random_scales(shapes)
    array, dsz = to_sporco(scales)
    np.testing.assert_array_equal(cnvrep.bcrop(array, dsz, len(size)), array)
    described = cnvrep.DictionarySize(dsz, len(size))
    assert (described.nflt, described.nchn) == (array.shape[-1], shapes[0][1])
    back = from_sporco(array, dsz, ndim=len(size))
    torch.testing.assert_close(list(back.filters), scales, rtol=0, atol=0)
    assert back.alpha.tolist() == [1] * len(back)


@pytest.mark.parametrize("crop", [True, False])
@pytest.mark.parametrize(
    "dsz",
    [
        (4, 5, 3, 4),
        ((3, 3, 3, 1), (4, 5, 3, 3)),
        (((3, 3, 1, 2), (2, 4, 2, 2)), ((4, 5, 1, 2), (3, 3, 2, 2))),
    ],
)
def test_a_dictionary_learned_by_sporco_reconstructs_as_it_does_there(dsz, crop):
    cbpdndl = pytest.importorskip("sporco.dictlrn.cbpdndl")
    cbpdn = pytest.importorskip("sporco.admm.cbpdn")
    random = np.random.default_rng(0)
    images = random.standard_normal((12, 12, 3, 2))
    options = cbpdndl.ConvBPDNDictLearn.Options({"MaxMainIter": 3, "DictSize": dsz})
    learner = cbpdndl.ConvBPDNDictLearn(random.standard_normal((4, 5, 3, 4)), images, 0.1, options)
    learner.solve()
    dictionary = from_sporco(learner.getdict(crop=crop), dsz)
    signal = torch.from_numpy(images[..., 0]).movedim(-1, 0)
    ours = MaskedCSC(dictionary, iterations=5, method="unmasked").solve(signal)
    theirs = cbpdn.ConvBPDN(learner.getdict().squeeze(), images[..., 0], 0.1, dimK=0)
    expected = theirs.reconstruct(sporco_codes(ours.codes, dictionary.filters))[..., 0]
    assert expected.std() > 0.1
    np.testing.assert_allclose(ours.reconstruct().movedim(0, -1), expected, atol=1e-9)


@pytest.mark.parametrize("layer", [MaskedCSC, UnrolledCSC])
def test_a_layer_gives_its_scales(layer):
    scales = random_scales(CASES["multiscale"][0])
    (array, dsz), expected = to_sporco(layer(scales)), to_sporco(scales)
    np.testing.assert_array_equal(array, expected[0])
    assert dsz == expected[1] == ((3, 3, 2), (6, 4, 3), (2, 7, 1))


def test_results_are_copies_in_the_same_precision():
    filters = torch.ones(1, 1, 3, 3, requires_grad=True)
    array, _ = to_sporco(filters)
    (back,) = from_sporco(array).filters
    array[:] = 0
    assert (array.dtype, back.dtype) == (np.float32, torch.float32)
    assert filters.all()
    assert back.all()
    assert to_sporco(filters.bfloat16())[0].dtype == np.float32


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((4, 4), {}, "ndim=2 kernel dimensions"),
        ((4, 4, 3, 2, 5), {}, r"\(\*kernel, C, 1, M\)"),
        ((4, 4, 0), {}, "none empty"),
        ((4, 4, 5), {"ndim": 4}, "ndim must be 1, 2 or 3"),
        ((4, 4, 5), {"dsz": (4, 4, 6)}, "dsz gives 6 filters but array has 5"),
        ((4, 4, 5), {"dsz": (4, 4, 3, 5)}, "dsz gives 3 channels but array has 1"),
        ((4, 4, 5), {"dsz": (4, 6, 5)}, r"size \(4, 6\) but array holds \(4, 4\)"),
        ((4, 4, 5), {"dsz": ((2, 2, 1), (4, 4, 4))}, "not zero beyond"),
        *(((4, 4, 5), {"dsz": bad}, "dsz must be") for bad in (4, (), (4, 5), (4.5, 4, 5))),
    ],
)
def test_errors_name_the_cause(shape, options, message):
    with pytest.raises(ValueError, match=message):
        from_sporco(np.ones(shape), **options)


@pytest.mark.slow
def test_sporco_is_not_imported():
    program = "import sys, torchcsc.interop; sys.exit('sporco' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def error(image, reference):
    return (image - reference).square().mean().item()


@pytest.mark.slow
@pytest.mark.parametrize("padding", ["valid", "circular", "reflect"])
@pytest.mark.parametrize("size", [(5, 5), (6, 6), (4, 7)])
def test_a_deepinverse_blur_is_undone_without_shift_or_flip(size, padding):
    deepinv = pytest.importorskip("deepinv")
    scene = torch.from_numpy(data.camera()[120:184, 230:294]).float()[None, None] / 255
    psf = torch.zeros(size)
    psf[0, :], psf[:, 0] = torch.linspace(2, 1, size[1]), 1.5  # an L, unlike any flip of itself
    psf /= psf.sum()
    noise = deepinv.physics.GaussianNoise(0.005)
    physics = deepinv.physics.Blur(psf[None, None], padding=padding, noise_model=noise)
    measured = physics(scene)
    if padding == "valid":
        top, left = ((k - 1) // 2 for k in size)
        scene = scene[..., top : top + measured.shape[2], left : left + measured.shape[3]]

    restored = Deblur(physics.filter, noise=0.005)(measured)
    assert error(restored, scene) < error(measured, scene) / 10
    inner = (..., slice(2, -2), slice(2, -2))
    shifts = [(down, right) for down in (-1, 0, 1) for right in (-1, 0, 1)]
    assert min(shifts, key=lambda s: error(restored.roll(s, (2, 3))[inner], scene[inner])) == (0, 0)
    flipped = Deblur(psf.flip(0, 1), noise=0.005)(measured)
    assert error(restored, scene) < error(flipped, scene) / 10


MODULES = {
    "Deblur": lambda: Deblur(gaussian_psf(1.0), noise=0.01),
    "Deblur, admm": lambda: Deblur(gaussian_psf(1.0), model="admm"),
    "MaskedCSC": lambda: MaskedCSC(torch.randn(4, 3, 3, 3) / 5, iterations=3),
    "UnrolledCSC": lambda: UnrolledCSC(torch.randn(4, 3, 3, 3) / 5, stages=2),
}


@pytest.mark.parametrize("build", MODULES.values(), ids=MODULES)
def test_modules_compose_with_torchvision_transforms(build):
    module, photograph = build(), data.astronaut()[100:132, 200:240]
    prepare = v2.Compose([v2.ToImage(), v2.ToDtype(torch.float32, scale=True)])
    image = prepare(photograph)
    assert isinstance(image, tv_tensors.Image)
    expected = module(image.as_subclass(torch.Tensor))
    result = v2.Compose([prepare, module, v2.CenterCrop(16)])(photograph)
    torch.testing.assert_close(result, expected[:, 8:24, 12:28])
    assert type(module(image)) is torch.Tensor
    batch = tv_tensors.Image(torch.stack([image, image]))
    torch.testing.assert_close(module(batch)[1], expected, atol=1e-3, rtol=0)


def test_lambda_restores_the_image_of_a_sample_and_leaves_the_rest():
    deblur = Deblur(gaussian_psf(1.0), noise=0.01)
    image, mask = tv_tensors.Image(torch.rand(3, 16, 16)), tv_tensors.Mask(torch.ones(16, 16))
    step = v2.Lambda(lambda x: tv_tensors.wrap(deblur(x), like=x), tv_tensors.Image)
    sample = step({"image": image, "mask": mask, "label": 3})
    assert isinstance(sample["image"], tv_tensors.Image)
    torch.testing.assert_close(sample["image"].data, deblur(image.data))
    assert sample["mask"] is mask
    assert sample["label"] == 3


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_complex_filters_go_there_and_back(dtype):
    filters = torch.randn(3, 2, 4, 4, dtype=dtype)
    torch.testing.assert_close(from_sporco(*to_sporco(filters)).filters[0], filters, rtol=0, atol=0)


@pytest.mark.parametrize("factor", [2, 3, 4])
def test_downsample_with_offset_zero_measures_and_restores_as_deepinverse_does(factor):
    physics = pytest.importorskip("deepinv.physics")
    scene, psf = (
        torch.from_numpy(data.camera()[None, None, 100:160, 200:260]) / 255,
        gaussian_psf(1.2, 9),
    )
    theirs = physics.Downsampling((1, 60, 60), psf[None, None], factor, padding="reflect").A(scene)
    ours, centred = Downsample(factor, psf, offset=0), Downsample(factor, psf, offset=factor - 1)
    torch.testing.assert_close(ours.A(scene)[..., 2:-2, 2:-2], theirs[..., 2:-2, 2:-2])
    right, wrong = ((Deblur(x, 0.002)(theirs) - scene).norm() for x in (ours, centred))
    same = (Deblur(centred, 0.002)(centred.A(scene)) - scene).norm()
    assert right < min(0.8 * wrong, 1.25 * same)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["layer", "network", "unrolled-plain"])
def test_a_reconstructor_takes_noise_mask_and_operator_from_the_physics(model):
    physics = pytest.importorskip("deepinv.physics")
    filters, noise = torch.randn(4, 1, 3, 3) / 3, physics.GaussianNoise(0.05)
    models = {"layer": MaskedCSC(filters, iterations=3), "network": UnrolledCSC(filters, stages=2)}
    reconstructor = Reconstructor(models.get(model, model))
    holes = physics.Inpainting((1, 16, 16), 0.7, noise_model=noise)
    blur = physics.Blur(gaussian_psf(0.6)[None, None], padding="circular", noise_model=noise)
    for each, mask, operator in (
        (physics.Denoising(noise), None, None),
        (holes, holes.mask, None),
        (blur, None, blur),
    ):
        y = each(torch.rand(2, 1, 16, 16))
        if model in models:
            told = {"noise": 0.05} if model == "network" else {}
            expected = models[model].solve(y, mask, operator=operator, **told).reconstruct()
        else:
            expected = Deblur(operator, 0.05, model)(y, mask)
        torch.testing.assert_close(reconstructor(y, each, x_gt=None), expected)
    assert all(x.requires_grad for x in reconstructor.parameters())


def test_the_denoiser_takes_the_arguments_of_deepinverses():
    denoiser, x = Denoiser("unrolled-plain"), torch.rand(2, 1, 16, 16)
    expected = denoiser(x, 0.1)
    for sigma in (0.1, [0.1, 0.1], torch.full((2, 1, 1, 1), 0.1), torch.full_like(x, 0.1)):
        torch.testing.assert_close(denoiser(x=x, sigma=sigma, physics=None), expected)
    torch.testing.assert_close(denoiser(x), Deblur(None, model="unrolled-plain")(x))


@pytest.mark.parametrize("shape", [(8, 8, 32), (8, 8, 3, 32)])
def test_sporcos_array_as_a_dictionary_gets_advice(shape):
    with pytest.raises(ValueError, match="from_sporco"):
        MaskedCSC(np.ones(shape, np.float32))(torch.ones(1, 3 if len(shape) > 3 else 1, 16, 16))


@pytest.mark.slow
def test_the_submodules_come_with_the_package():
    code = "import torchcsc as t; t.learning.Recipe, t.interop.to_sporco, t.plot.plot_stages"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
