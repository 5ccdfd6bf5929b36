"""A PSF out of all proportion is refused before any work."""

import numpy as np
import pytest
import torch

from torchcsc import Deblur, load_model, motion_psf, restore
from torchcsc.models.registry import SHIPPED, record_of

LINE = motion_psf(4000)


@pytest.mark.slow
@pytest.mark.parametrize("model", SHIPPED)
def test_every_model_refuses_it_before_preparing(model, monkeypatch):
    monkeypatch.setattr(record_of(load_model(model)).restorer, "run", None)
    monkeypatch.setattr("torchcsc.memory.free_memory", lambda device: 10**8)
    with pytest.raises(ValueError, match="4001×1 pixels blurs far beyond the 12×10 image"):
        Deblur(LINE, model=model)(torch.rand(1, 3, 10, 12))
    with pytest.raises(ValueError, match="1×4001 pixels blurs far beyond"):
        restore(np.ones((10, 12)), LINE.T, model=model)
    with pytest.raises(MemoryError, match="GB free; crop the PSF"):
        restore(np.ones((1500, 1500), np.uint8), LINE.T * LINE[:, 1500:2501], model=model)


def test_one_wide_psf_among_several_and_in_a_volume():
    point = torch.zeros_like(LINE).index_fill(1, torch.tensor(2000), 1)
    with pytest.raises(ValueError, match="far beyond"):
        Deblur(torch.stack([point, LINE]))(torch.rand(2, 1, 10, 12))
    with pytest.raises(ValueError, match="4001×1×2 pixels blurs far beyond"):
        Deblur(torch.stack([LINE, LINE]) / 2, ndim=3)(torch.rand(1, 1, 4, 10, 12))


def test_a_narrow_blur_in_a_wide_array_is_accepted():
    psf = torch.nn.functional.pad(torch.ones(1, 3) / 3, (70, 70))
    assert Deblur(psf, model="photons")(torch.rand(1, 1, 10, 12)).isfinite().all()
