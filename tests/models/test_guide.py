"""The unrolled network that the guide builds, trained with the guide's own code."""

import doctest
from pathlib import Path

import pytest
import torch
from skimage import data

GUIDE = Path(__file__).parents[2] / "docs" / "unrolled.md"


def as_tensor(photograph):
    return torch.from_numpy(photograph).permute(2, 0, 1)[None] / 255


@pytest.mark.slow
def test_the_guides_network_learns_to_deblur():
    names = {}
    for example in doctest.DocTestParser().get_examples(GUIDE.read_text(encoding="utf-8")):
        exec(example.source, names)
    network, blur = names["network"], names["blur"]
    sharp = as_tensor(data.astronaut()[::2, ::2][20:148, 60:188].copy())
    blurred = blur.A(sharp) + 0.01 * torch.randn_like(sharp)

    @torch.no_grad()
    def gain():
        restored = network.solve(blurred, operator=blur, noise=0.01).reconstruct()
        return 20 * torch.log10((blurred - sharp).norm() / (restored - sharp).norm())

    untrained = gain()
    crops = as_tensor(data.coffee()[::2, ::2].copy()).unfold(2, 32, 16).unfold(3, 32, 16)
    crops = crops[0].flatten(1, 2).transpose(0, 1)
    for _ in range(140):
        names["train_step"](crops[torch.randint(len(crops), (6,))])
    assert gain() > max(3, untrained + 0.3)
