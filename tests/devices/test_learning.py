"""Training and dictionary learning take the CPU's steps on a GPU."""

import json
from dataclasses import replace

import pytest
import torch
from PIL import Image
from skimage.data import astronaut
from torch import nn

from tests.devices.comparing import CPU, assert_near, needs_imagecodecs
from tests.devices.cost import Cost
from torchcsc import UnrolledCSC
from torchcsc.learning import Recipe, learn_dictionary, train_model
from torchcsc.learning.photons import train_photons
from torchcsc.learning.refining import train_refiner

pytest.importorskip("pytorch_optimizer")
pytestmark = [pytest.mark.slow, needs_imagecodecs]
TINY = Recipe(stages=2, filters=8, kernel_size=3, width=4, steps=2, crop=26, batch_size=2)
TINY = replace(TINY, validation_images=1, validate_every=2, bfloat16=False)


def photographs(folder):
    (folder := folder / "photos").mkdir()
    for index in range(3):
        Image.fromarray(astronaut()[60 * index :, 150:][:70, :72]).save(folder / f"{index}.png")
    return folder


def assert_trains_alike(train, gpu, folder):
    """``train(device, output)`` returns the model and the folder of its run."""
    results = []
    for device in (CPU, gpu):
        torch.manual_seed(0)
        with Cost() as cost:
            model, run = train(device, folder / device.type)
        last = json.loads((run / "metrics.jsonl").read_text().splitlines()[-1])
        weights = torch.cat([x.detach().cpu().flatten() for x in model.parameters()])
        results.append([weights, *(value for name, value in last.items() if name != "seconds")])
    assert cost.calls["_fft_r2c"]
    for expected, found in zip(*results, strict=True):
        assert_near(found, expected, 5e-3)


@pytest.mark.parametrize("variant", ["reweighted", "admm", "photo"])
def test_training_on_photographs(gpu, tmp_path, variant):
    photos, recipe = photographs(tmp_path), replace(TINY, variant=variant, appraisals=8)

    def train(device, output):
        return train_model(photos, output, recipe, device=device), output

    assert_trains_alike(train, gpu, tmp_path)


def test_resumed_training_on_pairs(gpu, tmp_path):
    pairs = [(x + 0.05 * torch.randn_like(x), x) for x in torch.rand(4, 1, 26, 26)]
    filters = torch.randn(4, 1, 3, 3) / 3

    def train(device, output):
        for steps in (2, 4):
            start = UnrolledCSC(filters, stages=1, dictionary_mode="shared")
            recipe = replace(TINY, steps=steps, learning_rate=0.1)
            model = train_model(pairs, output, recipe, start, resume=steps > 2, device=device)
        assert (model.dictionary.cpu() - filters).norm() > 0.02 * filters.norm()
        return model, output

    assert_trains_alike(train, gpu, tmp_path)


def test_a_resumed_run_draws_the_same_dropout(gpu, tmp_path):
    pairs = [(x + 0.05, x) for x in torch.rand(4, 1, 26, 26)]

    def trained(name, *ends):
        for steps in ends:
            torch.manual_seed(0)
            start = nn.Sequential(nn.Conv2d(1, 1, 1), nn.Dropout())
            torch.rand(steps, device=gpu)  # The caller's own use of the device must not matter.
            before, rows = torch.get_device_module(gpu).get_rng_state(), []
            recipe, options = replace(TINY, steps=steps), {"resume": True, "device": gpu}
            train_model(pairs, tmp_path / name, recipe, start, callback=rows.append, **options)
            assert torch.get_device_module(gpu).get_rng_state().equal(before)
        return [row["loss"] for row in rows[-2:]]

    assert trained("resumed", 2, 4) == pytest.approx(trained("whole", 4), rel=1e-6)


@pytest.mark.parametrize("network", ["photons", "refiner"])
def test_training_for_counts_and_for_blind_blurs(gpu, tmp_path, network):
    photos, options = photographs(tmp_path), {"steps": 1, "batch_size": 1, "validation_images": 1}

    def train(device, output):
        if network == "photons":
            model = train_photons(output, stages=1, device=device, **options)
        else:
            model = train_refiner(photos, output, device=device, **options)
        return model, output.with_suffix(".run")

    assert_trains_alike(train, gpu, tmp_path)


def test_dictionary_learning(gpu, tmp_path):
    options = {"steps": 32, "batch_size": 1, "crop": 12, "iterations": 2, "lam": 0.02}
    photos = photographs(tmp_path)
    expected = learn_dictionary(photos, {3: 2, 4: 2}, **options)
    with Cost() as cost:
        found = learn_dictionary(photos, {3: 2, 4: 2}, device=gpu, **options)
    assert cost.calls["_fft_r2c"]
    for scales in zip(found.filters, expected.filters, strict=True):
        assert_near(*scales, 0.02)
