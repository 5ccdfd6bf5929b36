"""The layer under the tools and habits of real training loops."""

import copy
import io
import pickle
import warnings
from functools import partial

import numpy as np
import pytest
import skimage.data
import torch
from torch import fx, nn
from torch.nn.utils import parametrizations, prune
from torchvision.models.feature_extraction import create_feature_extractor

from torchcsc import (
    Deblur,
    MaskedCSC,
    UnrolledCSC,
    estimate_psf,
    gaussian_psf,
    replace_convolutions,
    restore,
)
from torchcsc.physics import Downsample

BATCH = torch.randn(2, 3, 10, 10, generator=torch.Generator().manual_seed(0))
CONSTRAINTS = {
    "old weight_norm": nn.utils.weight_norm,
    "old spectral_norm": nn.utils.spectral_norm,
    "weight_norm": parametrizations.weight_norm,
    "spectral_norm": parametrizations.spectral_norm,
    "prune": partial(prune.l1_unstructured, name="weight", amount=0.5),
    "pruned bias": partial(prune.l1_unstructured, name="bias", amount=0.5),
}


def replaced(**options):
    model = nn.Sequential(nn.Conv2d(3, 8, 3, padding=1), nn.ReLU(), nn.Conv2d(8, 3, 3, padding=1))
    replace_convolutions(model, example=BATCH, **options)
    return model


def step(model, optimiser, batch=BATCH):
    optimiser.zero_grad()
    (model(batch) - batch / 2).float().square().mean().backward()
    optimiser.step()


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_a_constrained_convolution_gives_its_true_weights_and_a_warning(name):
    trained, model = (nn.Sequential(CONSTRAINTS[name](nn.Conv2d(3, 8, 3))).eval() for _ in range(2))
    model.load_state_dict(trained.state_dict())
    with pytest.warns(UserWarning, match="loses the constraint"):
        replace_convolutions(model, example=BATCH, preserve=True)
    torch.testing.assert_close(model(BATCH), trained(BATCH))
    assert isinstance(model[0].bias, nn.Parameter)


def test_a_tie_to_another_layer_is_reported():
    model = nn.Sequential(nn.Conv2d(3, 8, 3), nn.ConvTranspose2d(8, 3, 3))
    model[1].weight = model[0].weight
    with pytest.warns(UserWarning, match="loses its tie to '1'"):
        replace_convolutions(model)


def test_the_fade_counts_every_step_in_bfloat16_and_none_of_a_frozen_layer():
    model = replaced(preserve=600).bfloat16()
    model[2].requires_grad_(False)
    optimiser = torch.optim.SGD(model.parameters(), 1e-9)
    model[0].steps_taken.fill_(590)
    for _ in range(10):
        step(model, optimiser, BATCH.bfloat16())
    optimiser.step()  # No batch came before this one.
    assert [(int(x.steps_taken), float(x.gate)) for x in model[::2]] == [(600, 1), (0, 0)]


def test_an_average_of_the_parameters_alone_fades_in_and_a_snapshot_does_not():
    model = replaced(preserve=3)
    average, snapshot = copy.deepcopy(model).eval(), copy.deepcopy(model)
    with torch.inference_mode():
        served = copy.deepcopy(model)
    optimiser, before = torch.optim.Adam(model.parameters()), model(BATCH)
    for _ in range(4):
        step(model, optimiser)
    for mean, now in zip(average.parameters(), model.parameters(), strict=True):
        mean.data.copy_(now)
    assert average(BATCH).equal(model(BATCH))
    assert snapshot(BATCH).equal(before)
    assert served[0].gate == 0


def test_a_pickled_fade_goes_on():
    model = pickle.loads(pickle.dumps(replaced(preserve=4)))
    step(model, torch.optim.SGD(model.parameters(), 0.1))
    assert model[0].gate == 0.25


@pytest.mark.parametrize("form", ["state_dict", "pickle"])
def test_a_run_that_95775f7_stored_in_mid_fade_goes_on_as_it_did(form, request):
    saved = torch.load(request.path.parent / "fixtures/95775f7/fading_run.pt", weights_only=False)
    model = saved["module"] if form == "pickle" else replaced(preserve=10)
    optimiser = torch.optim.Adam(model.parameters())
    if form == "state_dict":
        model.load_state_dict(saved["state_dict"])
    optimiser.load_state_dict(saved["optimiser"])
    torch.testing.assert_close(model.eval()(BATCH), saved["then"])
    for _ in range(2):
        step(model.train(), optimiser)
    torch.testing.assert_close(model(BATCH), saved["two steps later"])


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "md"},
        {"method": "md", "backend": "kernel"},
        {"backend": "fft", "nonnegative": True},
    ],
    ids=str,
)
def test_an_overflow_reaches_the_loss_and_the_gradients_and_solve_refuses_it(options, bad):
    model, batch = nn.Sequential(nn.Conv2d(3, 8, 3)), torch.randn(2, 3, 30, 30)
    replace_convolutions(model, **options)
    batch[0, 0, 5, 5] = bad
    output = model(batch)
    assert output.isfinite().flatten(1).all(1).tolist() == [False, True]
    output.sum().backward()
    assert not model[0].weight.grad.isfinite().all()
    for refusing in (model[0].solve, MaskedCSC(model[0].weight.detach())):
        with pytest.raises(ValueError, match="must be finite"):
            refusing(batch)


@pytest.mark.parametrize("last", ["layer", "network", "deblur"])
def test_fx_traces_the_layers_as_leaves(last):
    sizes = {"in_channels": 3, "out_channels": 4, "kernel_size": 3}
    kinds = {
        "layer": partial(MaskedCSC, iterations=2, **sizes),
        "network": partial(UnrolledCSC, stages=2, **sizes),
        "deblur": partial(Deblur, None, 0.1, "unrolled-plain"),
    }
    model = replaced(preserve=True).append(kinds[last]())
    assert fx.symbolic_trace(model)(BATCH).equal(model(BATCH))
    assert create_feature_extractor(model, ["0"])(BATCH)["0"].equal(model[0](BATCH))


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("name", ["old weight_norm", "weight_norm", "spectral_norm", "prune"])
def test_a_constraint_on_weight_gets_advice_that_works(name):
    model = replaced()
    with pytest.raises(ValueError, match="named 'dictionary'"):
        CONSTRAINTS[name](model[0])
    CONSTRAINTS[name](model[0], name="dictionary")
    step(model, torch.optim.SGD(model.parameters(), 0.1))
    assert all(x.grad.any() for x in model[0].parameters())
    if name == "weight_norm":
        with pytest.raises(RuntimeError, match="store the state_dict"):
            torch.save(model, io.BytesIO())


def test_assigning_weight_replaces_the_filters():
    layer, weight = replaced()[0], nn.Parameter(torch.randn(8, 3, 3, 3))
    layer.weight = weight
    assert dict(layer.named_parameters())["dictionary"] is weight
    with pytest.raises(ValueError, match="must keep its shape"):
        layer.weight = nn.Parameter(torch.randn(8, 3, 5, 5))


@pytest.mark.slow
def test_the_default_dtype_changes_no_result():
    photo, psf = skimage.data.clock()[110:190, 170:260], gaussian_psf(1.5)

    def results():
        with warnings.catch_warnings(action="ignore"):
            found = (
                restore(photo, psf),
                restore(photo[:20, :20], Downsample(2)),
                estimate_psf(photo),
            )
        return [np.asarray(x, float) for x in found]

    expected = results()
    torch.set_default_dtype(torch.float64)
    try:
        found = results()
    finally:
        torch.set_default_dtype(torch.float32)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=0.006 * theirs.max())


def test_a_deblur_in_bfloat16_trains():
    deblur, image = (
        Deblur(gaussian_psf(1.0), 0.02).requires_grad_(),
        torch.linspace(0, 1, 24).expand(1, 24, 24),
    )
    expected, found = deblur(image), deblur.bfloat16()(image.bfloat16())
    torch.testing.assert_close(found.float(), expected, atol=0.1, rtol=0)
    found.sum().backward()
    assert deblur.model.dictionary.grad.any()


@pytest.mark.parametrize(
    "call",
    [
        lambda: Downsample(10**6),
        lambda: Downsample(1000, torch.ones(1, 1)).A_adjoint(torch.ones(1, 1, 2000, 2000)),
        lambda: Deblur(Downsample(1000, torch.ones(1, 1)))(torch.ones(1, 1, 2000, 2000)),
        lambda: MaskedCSC(in_channels=1, out_channels=8, kernel_size=10**6),
        lambda: UnrolledCSC(torch.ones(1, 1, 3), stages=10**7),
    ],
)
def test_absurd_sizes_are_refused_at_once(call):
    with pytest.raises((MemoryError, ValueError), match=r"needs about|at most"):
        call()
