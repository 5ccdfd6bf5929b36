"""The CIFAR-10 experiment: the script on a few made-up images, and its parts."""

import io
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.datasets import cifar

from torchcsc import MaskedCSC

# The script's packages import each other by the names that they have when it runs.
sys.path.append(str(Path(__file__).parents[2] / "scripts"))

import classifier
from classification import data, methods, networks, scoring


def coloured(count):
    """Return noisy images ``(count, 32, 32, 3)`` whose label is their brightest channel."""
    labels = np.arange(count) % 3
    noise = np.random.default_rng(count).integers(40, 100, (count, 32, 32, 3))
    return (noise + 120 * np.eye(3)[labels, None, None]).astype(np.uint8), labels


def write_jpegs(path, pixels, labels):
    files = [io.BytesIO() for _ in pixels]
    for image, file in zip(pixels, files, strict=True):
        Image.fromarray(image).save(file, "JPEG")
    jpegs = np.frombuffer(b"".join(file.getvalue() for file in files), np.uint8)
    np.savez(path, jpegs=jpegs, ends=np.cumsum([file.tell() for file in files]), labels=labels)


def run(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["classifier.py", *map(str, arguments)])
    classifier.main()


@pytest.mark.slow
def test_every_network_learns_and_a_second_run_loads_it(tmp_path, monkeypatch, capsys):
    write_jpegs(tmp_path / "train.npz", *coloured(25))
    write_jpegs(tmp_path / "test.npz", *coloured(6))
    corruptions = data.Corruption(), data.Corruption(noise=0.1), data.Corruption(missing=0.5)
    monkeypatch.setattr(classifier, "CORRUPTIONS", corruptions)
    arguments = tmp_path, "--networks", tmp_path / "networks", "--epochs=40", "--seeds=1"
    run(monkeypatch, *arguments)
    first = capsys.readouterr()
    rows = [line.split(" | ") for line in first.out.splitlines() if "±" in line]
    assert [row[1] for row in rows] == ["100.0 ± 0.0"] * len(methods.METHODS)
    run(monkeypatch, *arguments)
    second = capsys.readouterr()
    assert (first.err.count("training"), second.err.count("training")) == (3, 0)
    assert second.out == first.out


def test_a_folder_without_the_images_is_named(tmp_path, monkeypatch):
    with pytest.raises(SystemExit, match="holds neither cifar-10-batches-py nor train"):
        run(monkeypatch, tmp_path)


def test_torchvision_s_layout_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(cifar, "check_integrity", lambda *arguments: True)
    pixels, labels = coloured(4)
    planes, folder = pixels.transpose(0, 3, 1, 2), tmp_path / "cifar-10-batches-py"
    folder.mkdir()
    batch = {"data": planes.reshape(4, -1), "labels": labels.tolist()}
    (folder / "test_batch").write_bytes(pickle.dumps(batch))
    (folder / "batches.meta").write_bytes(pickle.dumps({"label_names": list("rgb")}))
    torch.testing.assert_close(
        tuple(data.read(tmp_path, train=False)), (torch.tensor(planes), torch.tensor(labels))
    )


def test_no_held_out_image_is_trained_on():
    kept, held = data.hold_out(data.Labelled(-torch.arange(100), torch.arange(100)))
    assert sorted(kept.labels.tolist() + held.labels.tolist()) == list(range(100))
    assert len(held.labels) == 4
    assert torch.equal(held.pixels, -held.labels)


def test_corruptions_have_the_stated_strength():
    white = torch.full((20, 3, 32, 32), 255, dtype=torch.uint8)
    noisy, mask = data.Corruption(noise=0.2).apply(white, seed=0)
    assert mask is None
    assert [noisy.mean(), noisy.std()] == pytest.approx([0.5, 0.2], abs=0.005)
    images, mask = data.Corruption(missing=0.75).apply(white, seed=0)
    assert mask.mean() == pytest.approx(0.25, abs=0.01)
    assert torch.equal(images, mask.expand_as(images) / 2)


def test_settings_are_chosen_on_the_held_out_images(monkeypatch):
    class Network(torch.nn.Linear):
        first = None

        def classify(self, features):
            return features

    def guess(layer, images, mask, iterations):
        return torch.eye(11)[iterations].expand(len(images), -1)

    monkeypatch.setattr(scoring, "METHODS", [methods.Method("", "", guess, ("iterations",))])
    pixels, labels = torch.zeros(4, 3, 8, 8), torch.tensor([10, 3, 3, 3])
    held_out, test = data.Labelled(pixels[:1], labels[:1]), data.Labelled(pixels, labels)
    figures = scoring.scores({"": [Network(1, 1)]}, data.Corruption(missing=0.5), held_out, test)
    assert figures == {"": [25]}


def test_the_threshold_control_is_one_step_of_the_layer():
    control, images = networks.Thresholded(), torch.randn(2, 3, 32, 32)
    layer = MaskedCSC(control.weight, 0.3, rho=1, iterations=1, method="fista", stride=2)
    torch.testing.assert_close(control(images, lam=0.3), layer(images))


def test_biharmonic_interpolation_restores_a_cubic():
    line = torch.linspace(-1, 1, 32)
    cubic = (line[:, None] ** 3 + line**2).expand(1, 3, 32, 32)
    mask = torch.nn.functional.pad((torch.rand(1, 1, 28, 28) > 0.5).float(), [2] * 4, value=1)
    filled = methods.interpolated(data.Corrupted(cubic * mask, mask)).images
    torch.testing.assert_close(filled, cubic, atol=3e-3, rtol=0)
