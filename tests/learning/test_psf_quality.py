"""The labels and the training of the network that scores PSFs."""

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from torch.nn import functional

from torchcsc import motion_psf
from torchcsc.cli import main
from torchcsc.learning.psf_quality import Case, _augmented, _true_quality
from torchcsc.ops.fourier import convolve, spectrum
from torchcsc.psf.blind.deconvolution import View
from torchcsc.psf.blind.networks import load_network
from torchcsc.psf.blind.quality import QualityEstimator, evidence_for
from torchcsc.psf.blind.shapes import stacked
from torchcsc.simulate.shaken import Shaken

SHARP = torch.from_numpy(skimage.data.camera()[100:180, 200:280])[None] / 255
PSF = motion_psf(9, 30)
CLEAN = convolve(SHARP[None], spectrum(PSF, (80, 80)))[0]
VIEW = View(CLEAN[None, :, 8:-8, 8:-8] - 0.4, torch.zeros(1, 1, 64, 64, dtype=torch.bool), 1)


def test_the_true_psf_has_no_error_wherever_it_lies_and_a_wrong_one_loses():
    shifted = functional.pad(PSF, (6, 0, 0, 2))
    psfs = stacked([torch.ones(1, 1), PSF, shifted, motion_psf(9, 120)])
    gain, error = _true_quality(Shaken(SHARP, CLEAN, CLEAN, PSF, 0.005, "even"), VIEW, psfs)
    assert gain[0] == 0
    assert abs(gain[1] - gain[2]) < 0.01
    assert gain[3] < 0 < 5 < gain[1]
    assert error[1:3].tolist() == pytest.approx([-20, -20], abs=0.1)
    assert error[0] > -6


def test_an_augmented_case_is_that_of_the_transposed_negative():
    class Always:
        def random(self):
            return 0.0

    found = _augmented(Case(evidence_for(VIEW, PSF[None]), None, None), Always()).evidence
    expected = evidence_for(VIEW._replace(images=-VIEW.images.mT), PSF.T[None])
    torch.testing.assert_close(found.maps, expected.maps, atol=0.02, rtol=0)
    # Transposing moves the differences along one diagonal by a pixel.
    assert (found.cells - expected.cells).abs().mean() < 0.03


@pytest.mark.slow
def test_the_command_trains_it(tmp_path):
    for number in range(4):
        Image.fromarray(np.rot90(skimage.data.coffee(), number)).save(tmp_path / f"{number}.png")
    output = tmp_path / "out" / "quality.safetensors"
    output.parent.mkdir()
    line = f"train quality {tmp_path} -o {output} --from psf-quality --steps 2 --batch-size 2"
    assert main(line.split()) == 0
    before, after = (load_network(QualityEstimator, x).attention.weight for x in (None, output))
    assert 0 < (after - before).abs().max() < 0.01
