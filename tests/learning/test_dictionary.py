import numpy as np
import pytest
import skimage.data
import torch

from tests.learning.script import train
from torchcsc import MaskedCSC, load_dictionary
from torchcsc.learning import learn_dictionary
from torchcsc.learning.dictionary import replace_dead

SMALL = {"scales": {4: 3, 6: 5}, "crop": 32, "iterations": 15}


def test_learning_lowers_the_objective_on_an_unseen_image(photos):
    unseen = torch.from_numpy(skimage.data.coins()[20:84, 20:84] / 255).float()[None]
    barely, learned = (
        learn_dictionary(photos, steps=steps, learning_rate=0.05, **SMALL) for steps in (1, 40)
    )
    before, after = (MaskedCSC(d, 0.1).solve(unseen).objective for d in (barely, learned))
    assert after < 0.85 * before
    for scale in learned.filters:
        torch.testing.assert_close(scale.flatten(1).norm(dim=1), torch.ones(len(scale)))


def test_the_script_writes_what_the_seed_decides_and_overwrites_nothing(photos, tmp_path):
    output = tmp_path / "d.safetensors"
    arguments = ["dictionary", photos, "-o", output, "--scales", "4:3,6:5", "--crop", 32]
    train(*arguments, "--iterations", 15, "--steps", 3, "--seed", 4)
    same, other = (learn_dictionary(photos, steps=3, seed=seed, **SMALL) for seed in (4, 5))
    torch.testing.assert_close(load_dictionary(output).filters, same.filters)
    assert not torch.allclose(other.filters[1], same.filters[1])
    with pytest.raises(SystemExit, match="already exists"):
        train(*arguments)


def test_only_dead_filters_are_replaced():
    filters = [torch.zeros(2, 1, 3, 3), torch.zeros(2, 1, 4, 4)]
    use = torch.tensor([5.0, 0.0, 0.001, 3.0])
    replace_dead(filters, use, torch.randn(2, 1, 16, 16), np.random.default_rng(0))
    norms = torch.cat([scale.flatten(1).norm(dim=1) for scale in filters])
    torch.testing.assert_close(norms, torch.tensor([0.0, 1, 1, 0]))
