"""What the teacher of a sparse model for photographs is shown."""

import numpy as np
import pytest
import skimage.data
import torch

from torchcsc import load_model
from torchcsc.learning.photo_pairs import photograph
from torchcsc.simulate.blurs import random_tremor
from torchcsc.simulate.cameras import Camera
from torchcsc.simulate.scenes import random_scene


def test_every_turn_of_a_pair_is_restored_about_equally_well():
    random, teacher = np.random.default_rng(0), load_model("photo")
    photo = torch.from_numpy(skimage.data.astronaut()).permute(2, 0, 1) / 255
    scene = random_scene(photo, 64, False, "plain", random)
    pair = photograph(scene, random_tremor(11, random), Camera(0.01, stated=True), False, random)
    errors = [
        pair.errors_of(pair._replace(turn=turn).teacher_result(teacher)).item() for turn in range(8)
    ]
    assert errors == pytest.approx([pair.errors(teacher).item()] * 8, rel=0.3)
    assert len(set(errors)) == 8
    assert max(errors) < pair.errors_of(pair.observed).item() / 2
