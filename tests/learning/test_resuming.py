"""No way of resuming a run loses its weights."""

import pytest
import torch
from torch import nn
from torch.nn import functional

from torchcsc.files.atomic import _temporary_name
from torchcsc.learning import Recipe, learn_dictionary, run_folder, train_model
from torchcsc.learning.photons import train_photons

PAIRS = [(x, x) for x in torch.rand(8, 1, 16, 16, generator=torch.Generator().manual_seed(0))]


def run(folder, steps, **options):
    """Train a convolution toward the identity, and return the error of what comes back."""
    torch.manual_seed(0)
    recipe = Recipe(steps=steps, learning_rate=0.02)
    model = train_model(PAIRS, folder, recipe, nn.Conv2d(1, 1, 1), progress=False, **options)
    return (model(PAIRS[0][0]) - PAIRS[0][0]).norm()


def test_without_the_checkpoint_nothing_is_overwritten(tmp_path):
    run(tmp_path, 2)
    (tmp_path / run_folder.CHECKPOINT).unlink()
    before = (tmp_path / run_folder.BEST).read_bytes()
    with pytest.raises(FileNotFoundError, match="would overwrite"):
        run(tmp_path, 1, resume=True)
    with pytest.raises(FileNotFoundError, match="would overwrite"):
        train_photons(output=tmp_path / run_folder.BEST, resume=True, steps=1)
    assert (tmp_path / run_folder.BEST).read_bytes() == before


def test_a_run_that_was_killed_before_its_first_checkpoint_starts_again(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):  # noqa: PT012
        patch.setattr(run_folder, "save_checkpoint", lambda *_: 1 / 0)
        run(tmp_path / "broken", 3)
    _temporary_name(tmp_path / "broken" / run_folder.CHECKPOINT).touch()
    assert run(tmp_path / "broken", 3, resume=True) == run(tmp_path / "whole", 3)
    assert not list((tmp_path / "broken").glob(".*"))


def test_under_another_loss_the_best_weights_are_judged_again(tmp_path):
    first = run(tmp_path, 2)
    second = run(tmp_path, 80, resume=True, loss=lambda *x: 9 + functional.l1_loss(*x))
    assert second < first / 2


@pytest.mark.parametrize("name", ["batch_size", "stages", "filters", "kernel_size", "width"])
def test_absurd_sizes_are_refused(name):
    with pytest.raises(ValueError, match=f"{name} must be at most"):
        Recipe(**{name: 10**6})


def test_an_absurd_filter_width_is_refused():
    with pytest.raises(MemoryError, match="narrower filters"):
        learn_dictionary(torch.ones(1, 1, 50), {10**10: 2}, smooth=False)
