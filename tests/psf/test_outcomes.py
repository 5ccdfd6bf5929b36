"""The score of the blind search, its three outcomes, and what a photographer does next."""

import re
import shlex
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image

from tests.psf.test_blind import HOOK, SCENE, psnr
from tests.restoration.test_photographs import blurred, stored
from torchcsc import Deblur, disk_psf, gaussian_psf, motion_psf, read_psf, restore
from torchcsc.cli import main
from torchcsc.ops.tone import ToneCurve
from torchcsc.psf.blind import candidates, estimate
from torchcsc.psf.blind.grey import working_grey
from torchcsc.psf.blind.networks import assess
from torchcsc.psf.blind.shapes import mismatch

SHARP, SHAKEN = blurred(skimage.data.astronaut()[::2, ::2][:170, 30:200] / 255, HOOK)
SHAKEN = stored(SHAKEN, 0.004)


def grey(image):
    return working_grey(torch.from_numpy(image).permute(2, 0, 1)[None] / 255, None)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(line, status=0):
        assert main(shlex.split(line)) == status, capsys.readouterr().err
        return capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    Image.fromarray(SHAKEN).save("in.png")
    return run


@pytest.fixture
def failing_search():
    with mock.patch.object(candidates, "proposed_psfs", return_value=[motion_psf(21, 45)]):
        yield


@pytest.mark.parametrize("seed", range(6))
def test_the_score_prefers_the_true_psf_and_tells_blurred_from_sharp(seed):
    random = np.random.default_rng(seed)
    photo = [skimage.data.astronaut, skimage.data.coffee, skimage.data.chelsea][seed % 3]()
    length, angle = random.uniform(9, 17), random.uniform(0, 180)
    psf = motion_psf(length, angle)
    sharp, shot = (stored(x, 0.004) for x in blurred(photo[40:260, 120:340] / 255, psf))
    true = assess(*grey(shot), psf)
    assert true.odds > 1
    for wrong in (motion_psf(length, angle + 50), motion_psf(1.7 * length, angle), disk_psf(6)):
        assert assess(*grey(shot), wrong).gain < true.gain - 1
    assert assess(*grey(sharp), psf).odds < -2
    none = torch.ones(1, 1)
    assert assess(*grey(sharp), none).error < estimate.SHARP < assess(*grey(shot), none).error


@pytest.mark.slow
def test_the_reported_psf_and_strength_are_those_that_were_used():
    result, estimates = restore(SHAKEN, "auto", full_output=True)
    (blur,) = estimates.blurs
    assert (blur.outcome, estimates.zoom) == ("restored", None)
    assert blur.confidence > 0.8
    assert psnr(result, SHARP) > psnr(SHAKEN, SHARP) + 3
    with mock.patch(
        "torchcsc.models.photo.preparation.psf_size.Zoom.if_strong", return_value=torch.ones(1)
    ):
        again = restore(SHAKEN, blur.psf, strength=blur.strength)
    np.testing.assert_allclose(result, again, atol=1)


def test_an_image_whose_blur_is_not_found_is_left_alone_but_for_its_holes(failing_search):
    image = SHAKEN / 255
    image[50:53, 60:63] = np.nan
    with pytest.warns(UserWarning, match="left as it is.*region.*trail"):
        result, estimates = restore(image, "auto", full_output=True)
    assert estimates.blurs[0][1:3] == ("not found", None)
    np.testing.assert_array_equal(result[~np.isnan(image)], image[~np.isnan(image)])
    np.testing.assert_allclose(result, SHAKEN / 255, atol=0.15)


@pytest.mark.slow
def test_each_image_of_a_batch_has_its_outcome():
    images = torch.from_numpy(np.stack([stored(SHARP), SHAKEN])).permute(0, 3, 1, 2) / 255
    blurs = Deblur("auto").solve(images[..., :130, 20:150])[1].blurs
    assert [blur.outcome for blur in blurs] == ["sharp", "restored"]


@pytest.mark.slow
def test_a_batch_ends_with_the_count_of_each_outcome(run, failing_search):
    for name in ("a.png", "b.png"):
        Image.fromarray(stored(SHARP)).save(name)
    printed = run("deblur in.png a.png b.png -o out/")
    assert "blur not found" in printed.out.splitlines()[0]
    assert printed.out.endswith("0 restored, 2 sharp already, 1 with a blur that was not found\n")
    np.testing.assert_array_equal(Image.open("out/in.png"), SHAKEN)


def test_the_psf_comes_from_the_trail_of_a_light(run):
    tone = ToneCurve()
    light = tone.linearise(torch.tensor(0.5 * SCENE[:170, :170]))
    light[10:70, 10:70] = light.min()
    light[40, 40] += 6
    lens = torch.conv2d(HOOK[None], gaussian_psf(0.7, 5)[None, None], padding=4)[0]
    Image.fromarray(
        stored(tone.encode(torch.tensor(blurred(light.numpy(), lens)[1])).numpy(), 0.002)
    ).save("night.png")
    assert "sure" in run("deblur night.png --psf point:32,30 --save-psf psf.npy -o out.png").out
    assert mismatch(read_psf("psf.npy"), lens) < 0.02 * mismatch(torch.ones(1, 1), lens)
    assert "outside the 154×154 image" in run("deblur night.png --psf point:9,900 -o no.png", 1).err
    assert "point:X,Y" in run("deblur night.png --psf point:9 -o no.png", 2).err


@pytest.mark.slow
@pytest.mark.parametrize("psf", ["auto", "motion:9,30"])
def test_the_command_that_a_preview_prints_gives_its_middle_strength(run, psf):
    said, command = run(
        f"deblur in.png --psf {psf} --preview --no-linear-light -o sheet.png"
    ).out.splitlines()
    assert said.startswith("in.png -> sheet.png, sheet.png.psf.png")
    assert re.fullmatch(
        r"torchcsc deblur in\.png --psf \S+ --strength .* -o sharp-in\.png", command
    )
    run(command.removeprefix("torchcsc"))
    sheet, side = np.array(Image.open("sheet.png")), len(SHAKEN)
    panels = [sheet[-side:, n * (side + 8) :][:, :side] for n in range(4)]
    np.testing.assert_array_equal(panels[0], SHAKEN)
    np.testing.assert_allclose(panels[2], Image.open("sharp-in.png"), atol=2)
    assert np.abs(panels[1] / 1 - panels[2]).mean() > 0.3


@pytest.mark.slow
def test_a_preview_of_a_large_image_is_a_crop_and_never_replaces_the_image(run):
    image = np.full((700, 900, 3), 90, np.uint8)
    image[520:678, 700:858] = SHAKEN
    Image.fromarray(image).save("large.png")
    run("deblur large.png --psf gaussian:1 --preview -o sheet.png")
    before = np.array(Image.open("sheet.png"))[-400:, :400]
    assert (before != 90).any(2).sum() > 0.7 * SHAKEN[..., 0].size
    assert "is an input" in run("deblur large.png --preview -f -o large.png", 1).err
    assert not Path("large.png.psf.png").exists()


@pytest.mark.slow
def test_a_preview_shows_the_rejected_candidates_with_values_that_work(run, failing_search):
    said, shown = run("deblur in.png --preview -o sheet.png").out.splitlines()
    values = shown.removeprefix("the sheet shows --psf ").split(", --psf ")
    assert "blur not found" in said
    assert len(set(values)) == 3
    sheet, side = np.array(Image.open("sheet.png")), len(SHAKEN)
    for number, value in enumerate(values, start=1):
        run(f"deblur in.png --psf {value} -f -o out.png")
        panel = sheet[-side:, number * (side + 8) :][:, :side]  # Its corner holds the PSF.
        np.testing.assert_allclose(panel[40:], np.array(Image.open("out.png"))[40:], atol=2)


def test_the_advice_does_not_suggest_a_region_that_was_given(failing_search):
    with pytest.warns(UserWarning, match="left as it is") as caught:
        restore(SHAKEN, "auto", region=(4, 4, 140, 140))
    assert "region" not in str(caught[0].message)


@pytest.mark.slow
def test_the_progress_of_a_search_has_no_large_jump():
    fractions = [0]
    restore(SHAKEN, "auto", progress=fractions.append)
    assert fractions[-1] == 1
    assert 0 <= np.diff(fractions).min() <= np.diff(fractions).max() < 0.35
