import itertools
import json
import pickle
import shutil
import subprocess
import sys
import time
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.ndimage
import skimage
import torch
from PIL import Image
from torch.utils._pytree import tree_leaves

from tests.fixtures import cases_of_95775f7
from tests.learning.script import SCRIPT, torchrun, train
from torchcsc import MaskedCSC, gaussian_psf, load_model
from torchcsc.learning import (
    Recipe,
    crops,
    photo_pairs,
    photographs,
    train_model,
    trainer,
    white_noise,
)
from torchcsc.learning.checkpoints import load_checkpoint
from torchcsc.learning.photons import train_photons
from torchcsc.learning.recipes import untrained_model
from torchcsc.learning.refining import train_refiner
from torchcsc.psf.blind.networks import load_network
from torchcsc.psf.blind.refiner import Refiner
from torchcsc.simulate.blurs import random_psf
from torchcsc.simulate.cameras import Camera

TINY = Recipe(stages=2, filters=8, kernel_size=3, width=4, steps=6, crop=26, validate_every=3)


def flags(recipe):
    options = {name: value for name, value in asdict(recipe).items() if name != "bfloat16"}
    return [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]


def weights(folder):
    return load_model(folder / "last.safetensors").state_dict()


@torch.no_grad()
def unseen_psnr(model):
    """Over many pairs, since the one image that a tiny folder holds out is too few to judge by."""
    paths, errors = [Path(skimage.data_dir, name) for name in ("coins.png", "chelsea.png")], []
    task = white_noise.WhiteNoiseTask(model, replace(TINY, seed=99), paths, [])
    for number in range(30):
        batch = task.simulated(task.batch(number, range(4)))
        errors.append((batch.restored(model) - batch.sharp).square().mean((1, 2, 3)))
    return -10 * torch.cat(errors).log10().mean()


def metrics(folder):
    return [json.loads(line) for line in (folder / "metrics.jsonl").read_text().splitlines()]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variant", "bfloat16"),
    [("ista", True), ("reweighted", True), ("plain", False), ("admm", False)],
)
def test_training_raises_the_psnr_of_unseen_pairs(photos, tmp_path, variant, bfloat16):
    recipe = replace(
        TINY, variant=variant, bfloat16=bfloat16, steps=60, validate_every=20, learning_rate=0.01
    )
    start = train_model(photos, tmp_path / "start", replace(recipe, steps=1))
    best = train_model(photos, tmp_path / "run", recipe)
    rows = metrics(tmp_path / "run")
    assert [row["step"] for row in rows] == [20, 40, 60]
    assert unseen_psnr(load_model(tmp_path / "run/last.safetensors")) > unseen_psnr(start) + 0.2
    torch.testing.assert_close(
        best.state_dict(), load_model(tmp_path / "run/best.safetensors").state_dict()
    )
    assert Image.open(tmp_path / "run/curves.png").width > 500


@pytest.mark.slow
def test_resuming_after_a_kill_reaches_the_same_weights(photos, tmp_path):
    recipe = replace(TINY, steps=45, validate_every=11)
    train("unrolled", photos, "-o", tmp_path / "whole", *flags(recipe))
    arguments = ["unrolled", photos, "-o", tmp_path / "broken", *flags(recipe)]
    with subprocess.Popen([sys.executable, SCRIPT, *arguments]) as process:
        while process.poll() is None and not (tmp_path / "broken/checkpoint.safetensors").exists():
            time.sleep(0.01)
        process.kill()
    assert metrics(tmp_path / "broken")[-1]["step"] < 45
    with pytest.raises(SystemExit, match="holds a run"):
        train(*arguments)
    with pytest.raises(SystemExit, match="started with seed=0, got 1"):
        train(*arguments, "--resume", "--seed=1")
    train(*arguments, "--resume")
    torch.testing.assert_close(
        weights(tmp_path / "broken"), weights(tmp_path / "whole"), atol=0, rtol=0
    )


@pytest.mark.slow
def test_two_processes_train_as_one_does(photos, tmp_path):
    recipe = replace(TINY, batch_size=4, steps=8)
    train_model(photos, tmp_path / "start", replace(recipe, steps=1))
    train_model(photos, tmp_path / "one", recipe)
    torchrun(SCRIPT, "unrolled", photos, "-o", tmp_path / "two", *flags(recipe))
    start, one, two = (
        torch.cat([x.flatten() for x in weights(tmp_path / name).values()])
        for name in ("start", "one", "two")
    )
    assert (two - one).norm() < 0.01 * (one - start).norm()
    assert metrics(tmp_path / "two")[-1]["loss"] == pytest.approx(
        metrics(tmp_path / "one")[-1]["loss"], abs=1e-3
    )


def poison(monkeypatch, steps):
    counter = itertools.count()

    def simulated(task, draw, simulate=white_noise.WhiteNoiseTask.simulated):
        batch = simulate(task, draw)
        return batch._replace(sharp=batch.sharp * torch.nan) if next(counter) in steps else batch

    monkeypatch.setattr(white_noise.WhiteNoiseTask, "simulated", simulated)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:skipping step")
def test_a_loss_that_is_not_finite_never_reaches_a_checkpoint(photos, tmp_path, monkeypatch):
    poison(monkeypatch, {2, *range(6, 99)})
    with pytest.raises(FloatingPointError, match="not finite for 20 steps"):
        train_model(photos, tmp_path, replace(TINY, steps=99, validate_every=5))
    state = load_checkpoint(tmp_path / "checkpoint.safetensors")
    assert state["optimiser"]["param_groups"][0]["step"] == 1 + 5
    assert all(x.isfinite().all() for x in state["model"].values())


def test_unusable_images_are_named_and_skipped(photos, tmp_path):
    (photos / "cut.png").write_bytes((photos / "0.png").read_bytes()[:200])
    Image.new("L", (9, 40)).save(photos / "thin.png")
    with pytest.warns(UserWarning, match="skipping") as caught:
        train_model(photos, tmp_path / "run", TINY)
    said = " ".join(str(warning.message) for warning in caught)
    assert "cut.png" in said
    assert "thin.png: 9×40" in said


@pytest.mark.parametrize("shape", [(5, 5), (4, 7)])
def test_a_pair_is_the_valid_part_of_a_true_convolution(shape):
    image, psf = torch.rand(1, 30, 30), torch.rand(shape)
    moments, noise = torch.tensor([[0.5, 0.1]]), torch.zeros(1)
    pair = white_noise.degraded(image[None], moments, image[None], None, psf[None], noise)
    assert pair.observed.shape == (1, 1, 31 - shape[0], 31 - shape[1])
    inner = np.s_[4:-4, 4:-4]
    np.testing.assert_allclose(
        pair.observed[0, 0][inner], scipy.ndimage.convolve(pair.sharp[0, 0], psf)[inner], atol=1e-4
    )


def test_gathered_crops_are_the_images_squares_in_all_orientations():
    images, random = [torch.rand(3, 4, 5), torch.rand(3, 3, 3)], np.random.default_rng(0)
    bank = crops.ImageBank(images)
    found, _ = bank.crops(
        torch.stack([crops.place_crop(bank.sizes, 3, random) for _ in range(999)]), 3
    )
    squares = [
        x for image in images for x in image.unfold(1, 3, 1).unfold(2, 3, 1).flatten(1, 2).unbind(1)
    ]
    expected = [y.rot90(k, (1, 2)) for x in squares for y in (x, x.mT) for k in range(4)]
    assert found.unique(dim=0).equal(torch.stack(expected).unique(dim=0))


@pytest.mark.parametrize("channels", [1, 3])
def test_a_plain_layer_learns_lam_and_rho_from_a_folder(photos, tmp_path, channels):
    filters = torch.eye(channels).view(channels, channels, 1, 1)
    layer = MaskedCSC(filters, 0.2, rho=1.0, iterations=3, learn=("lam", "rho"))
    train_model(photos, tmp_path, replace(TINY, learning_rate=0.1), layer)
    assert layer.lam < 0.2  # It darkens the image.
    loaded = load_model(tmp_path / "best.safetensors")
    torch.testing.assert_close(loaded.stage_parameters(), layer.stage_parameters())
    assert loaded.rho != 1


@pytest.mark.slow
@pytest.mark.parametrize(("given", "used"), [({}, 0.001), ({"learning_rate": 0.004}, 0.004)])
def test_a_learning_rate_that_is_given_is_used(tmp_path, given, used):
    pairs = [(x, x) for x in torch.rand(2, 1, 16, 16)]
    train_model(pairs, tmp_path, Recipe(steps=1, batch_size=1, **given), "photo-2")
    state = load_checkpoint(tmp_path / "checkpoint.safetensors")
    assert state["optimiser"]["param_groups"][0]["initial_lr"] == used


def test_random_psfs_are_normalised_and_of_the_size_asked_for():
    random = np.random.default_rng(0)
    for size in white_noise.PSF_SIZES * 30:
        psf = random_psf(size, random)
        assert psf.shape == (size, size)
        assert psf.sum().item() == pytest.approx(1, abs=1e-5)


@pytest.mark.slow
def test_fine_tuning_the_default_model_on_ones_own_images_and_blur_helps(tmp_path):
    psf = torch.zeros(9, 9)
    psf[0, 0] = psf[8, 8] = psf[0, 8] = psf[4, 4] = 0.25  # like no blur that it was trained on
    (tmp_path / "bars").mkdir()
    paths = [tmp_path / "bars" / f"{n}.png" for n in range(6)] + [tmp_path / "unseen.png"]
    for path in paths:
        bars = 60 + 130 * torch.randint(2, (1, 96), dtype=torch.uint8).expand(96, -1)
        Image.fromarray(bars.numpy()).save(path)
    recipe = Recipe(steps=50, crop=32, batch_size=2, learning_rate=5e-4, validate_every=50)
    tuned = train_model(tmp_path / "bars", tmp_path / "run", recipe, start="auto", psf=psf)
    batches = [photo_pairs.training_batch(paths[6:], 32, (9, n), range(4), psf) for n in range(8)]
    with torch.no_grad():
        before, after = (
            10 * torch.cat([batch.errors(model) for batch in batches]).log10().mean()
            for model in (load_model("auto"), tuned)
        )
    assert after < before - 0.1


@torch.no_grad()
def estimator_errors(model, paths):
    """The error of the log noise levels, and the gamma classifier's cross-entropy."""
    noise, gamma = [], []
    for number in range(40):
        batch = photo_pairs.training_batch(paths, 64, (7, number), range(2), gaussian_psf(1.5))
        given = batch.windows(type(model))
        noise.append((model.noise_in(given) / batch.degradation.levels).log().abs())
        odds = model.gamma_odds(given, batch.degradation)
        gamma.append(-torch.where(batch.linear_light, odds, -odds).sigmoid().log())
    return torch.cat(noise).mean(), torch.cat(gamma).mean()


@pytest.mark.slow
def test_training_from_nothing_fits_both_estimators(photos, tmp_path, monkeypatch):
    # The real classes take thousands of images to learn, so here every blur is in linear light.
    sample = Camera.sample
    monkeypatch.setattr(Camera, "sample", lambda *given: sample(*given)._replace(gamma=2.4))
    recipe = replace(TINY, variant="photo", steps=1, appraisals=320, validate_every=100)
    with trainer.seeded(recipe.seed):
        untrained = untrained_model(recipe)
    model = train_model(photos, tmp_path / "run", recipe)
    unseen = [Path(skimage.data_dir, name) for name in ("coins.png", "chelsea.png")]
    before, after = (estimator_errors(x, unseen) for x in (untrained, model))
    assert after[0] < 0.85 * before[0]
    assert after[1] < 0.3 * before[1]
    assert not any(buffer.requires_grad for buffer in model.buffers())


def test_one_huge_gradient_does_not_drown_those_of_the_other_samples():
    weights = torch.ones(2, requires_grad=True)
    losses = 1000 * weights[0], 0.5 * weights[1]
    total = sum(photographs._with_clipped_gradient(loss, [weights]) for loss in losses)
    total.backward()
    assert (total.item(), weights.grad.tolist()) == (1000.5, pytest.approx([1, 0.5]))


@pytest.mark.slow
@pytest.mark.parametrize("network", ["photons", "refiner"])
def test_the_other_networks_validate_and_resume(photos, tmp_path, monkeypatch, network):
    monkeypatch.setattr("torchcsc.learning.refining.SEARCHES", 2)
    run = partial(train_photons, stages=2)
    if network == "refiner":
        run = partial(train_refiner, photos)
    run = partial(run, validation_images=1)
    whole = run(tmp_path / "whole.safetensors", steps=6)
    run(tmp_path / "broken.safetensors", steps=2)  # The rate is still warming up by then.
    resumed = run(tmp_path / "broken.safetensors", steps=6, resume=True)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)
    rows = metrics(tmp_path / "broken.safetensors.run")
    assert [row["step"] for row in rows] == [2, 6]
    assert rows[0]["validation_loss"] != rows[1]["validation_loss"]


def test_a_released_checkpoint_resumes(photos, tmp_path):
    shutil.copy(Path(__file__).parents[1] / "fixtures/version1/checkpoint.safetensors", tmp_path)
    for name in "345":
        (photos / f"{name}.png").unlink()
    recipe = Recipe(stages=2, filters=3, kernel_size=3, width=2, crop=26, learning_rate=0.02)
    train_model(photos, tmp_path, replace(recipe, steps=22), resume=True)
    assert [row["step"] for row in metrics(tmp_path)] == [20, 22]
    state = load_checkpoint(tmp_path / "checkpoint.safetensors")
    assert state["optimiser"]["param_groups"][0]["step"] == 1 + 22


def test_the_model_for_counts_is_not_trained_on_photographs(photos, tmp_path):
    with pytest.raises(ValueError, match=r"photon counts.*train photons"):
        train_model(photos, tmp_path, TINY, start="photons")


def test_the_first_argument_keeps_its_released_name(photos, tmp_path):
    model = train_model(images=photos, output=tmp_path, recipe=replace(TINY, steps=1))
    assert model.stages == TINY.stages


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["reweighted", "photo"])
def test_a_loss_applies_to_simulated_pairs_too(photos, tmp_path, variant):
    start, rows = untrained_model(replace(TINY, variant=variant)), []

    def flat(restored, clean):
        return 0 * (restored - clean).mean() + 7

    train_model(photos, tmp_path, replace(TINY, steps=1), start, flat, rows.append)
    assert (rows[0]["loss"], rows[0]["validation_loss"]) == (7, 7)


@pytest.mark.slow
def test_spawned_workers_need_neither_the_model_nor_the_loss(tmp_path, monkeypatch):
    spawning = partial(trainer.DataLoader, multiprocessing_context="spawn")
    pairs, weights = [(x + 0.05, x) for x in torch.rand(4, 1, 26, 26)], []
    for workers in (0, 1):
        torch.manual_seed(0)
        model = torch.nn.Conv2d(1, 1, 1)
        model.register_forward_hook(lambda *_: None)  # This cannot be pickled either.
        run = pairs, tmp_path / str(workers), TINY, model, lambda x, y: (x - y).abs()
        weights.append(train_model(*run, workers=workers).weight)
        monkeypatch.setattr(trainer, "DataLoader", spawning)
    assert weights[0].equal(weights[1])


@pytest.mark.parametrize("name", ["plain", "photo-2", "photons", "refiner"])
def test_a_pickle_of_each_tasks_batches_is_small_and_gives_the_same(name, tmp_path, monkeypatch):
    def check(task, *_):
        sent = pickle.dumps(task.batch)
        assert len(sent) < 20_000
        found, expected = (tree_leaves(x(3, range(1))) for x in (pickle.loads(sent), task.batch))
        for a, b in zip(found, expected, strict=True):
            assert a.equal(b) if torch.is_tensor(a) else a == b
        raise InterruptedError

    monkeypatch.setattr(trainer, "_loop", check)
    with pytest.raises(InterruptedError):
        cases_of_95775f7.train(name, tmp_path, 1)


@pytest.mark.slow
def test_workers_change_no_weights(photos, tmp_path):
    alone, helped = (train_model(photos, tmp_path / str(n), TINY, workers=n) for n in (0, 1))
    torch.testing.assert_close(helped.state_dict(), alone.state_dict())


def test_cuda_needs_no_local_rank(monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.delenv("LOCAL_RANK", raising=False)
    group = mock.Mock(get_rank=lambda: 1, get_world_size=lambda: 2, is_initialized=lambda: True)
    monkeypatch.setattr(trainer, "distributed", group)
    assert trainer._join_processes(torch.device("cuda")) == (1, 2, torch.device("cuda"))


@pytest.mark.slow
def test_the_script_trains_for_counts_and_for_blind_blurs(photos, tmp_path):
    train("photons", "-o", tmp_path / "a.safetensors", "--steps", 2, "--stages", 3)
    assert load_model(tmp_path / "a.safetensors").leave.weight.any()
    train("refiner", photos, "-o", tmp_path / "b.safetensors", "--steps", 1)
    assert all(
        x.isfinite().all() for x in load_network(Refiner, tmp_path / "b.safetensors").parameters()
    )
