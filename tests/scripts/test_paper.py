"""The paper's experiments: the script at a tiny size, and its parts."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from PIL import Image
from skimage import data

from scripts.experiments import blurs, synthetic, total_variation
from torchcsc import Dictionary, MaskedCSC, save_dictionary
from torchcsc.dictionary import gaussian_filter
from torchcsc.learning.recipes import hermite_dictionary
from torchcsc.ops.boundary import padded_window

SCRIPT = Path(__file__).parents[2] / "scripts" / "paper.py"


def paper(*arguments):
    pytest.importorskip("deepinv")
    command = [sys.executable, "-X", "utf8", SCRIPT, *arguments, "--quick"]
    return subprocess.run(command, capture_output=True, encoding="utf-8")


def parsed(markdown):
    """Title -> the first cell of a row -> column -> cell."""
    tables = {}
    for section in markdown.split("### ")[1:]:
        title, _, *lines = section.strip().splitlines()
        header, _, *rows = (line.strip("| ").split(" | ") for line in lines)
        tables[title] = {row[0]: dict(zip(header[1:], row[1:], strict=True)) for row in rows}
    return tables


@pytest.mark.slow
def test_the_script_makes_every_figure_and_table(tmp_path):
    image, train, output = tmp_path / "image.png", tmp_path / "train", tmp_path / "results"
    Image.fromarray(data.camera()[130:178, 240:296]).save(image)
    train.mkdir()
    Image.fromarray(data.coins()[20:120, 20:120]).save(train / "coins.png")
    Image.fromarray(data.coffee()[::4, ::4]).save(train / "coffee.png")
    small, _ = hermite_dictionary(16, 7)
    filters = (gaussian_filter(16, 3.0), small.filters[0][1:])
    save_dictionary(Dictionary(filters, small.alpha), tmp_path / "filters.safetensors")
    arguments = (image, "--train", train, "-o", output)
    arguments += ("--dictionary", tmp_path / "filters.safetensors")

    done = paper(*arguments)
    assert done.returncode == 0, done.stderr
    assert (output / "tables.md").read_text(encoding="utf-8") == done.stdout
    names = {"ingredients", "convergence", "sections-md", "sections-ams"}
    names |= {f"corners-{name}" for name in (1, 2, 3, "demo")}
    assert {path.stem for path in output.glob("*.png")} == names
    for path in output.glob("*.png"):
        with Image.open(path) as figure:
            assert len(figure.convert("L").getcolors()) > 100

    tables = parsed(done.stdout)
    whole, rim = tables["PSNR after 30 iterations"], tables["PSNR of the outer 8 pixels"]
    assert len(whole) == len(rim) + 1 == 4
    sharp = torch.from_numpy(data.camera()[130:178, 240:296])[None, None] / 255
    for blur in blurs.BLURS:
        row = {name: float(cell) for name, cell in whole[blur.name].items()}
        assert row["input"] == pytest.approx(blurs.psnr(blur.observe(sharp), sharp), abs=0.01)
        for name in ("symmetric", "total variation", "EPLL"):
            assert row[name] > row["input"] + 1
    stated = rim[blurs.BLURS[0].name]
    assert float(stated["symmetric"]) > float(stated["zero padding"]) + 3

    again = paper(*arguments)
    assert again.returncode == 1
    assert "tables.md" in again.stderr
    assert "Traceback" not in again.stderr


@pytest.mark.slow
@pytest.mark.parametrize("method", synthetic.METHODS)
def test_only_the_symmetric_start_leaves_no_false_edge(method):
    padded, mirrored = (synthetic.trace(method, start, 100) for start in ("zero_pad", "symmetric"))
    assert padded.edge[-1, 0] > 0.02
    assert mirrored.edge[-1, 0].abs() < 1e-3
    # The sum hides the fault.
    row = synthetic.image()[0, synthetic.ROW]
    assert (padded.smooth[-1] + padded.edge[-1] - row)[0].abs() < 0.2 * padded.edge[-1, 0]
    assert mirrored.objective[-1] < padded.objective[-1]


@pytest.mark.parametrize("method", synthetic.METHODS)
def test_a_trace_follows_an_unbroken_solve(method):
    layer = MaskedCSC(
        synthetic.dictionary(), 0.003, rho=1.0, iterations=12, padding=16, method=method
    )
    expected = layer.solve(synthetic.image(), history=True).history.objective[:, 0]
    traced = synthetic.trace(method, "symmetric", 12).objective
    torch.testing.assert_close(traced, expected, rtol=1e-3, atol=0)


def test_total_variation_shrinks_a_step_by_the_known_amount():
    # Each flat side moves by weight · perimeter / observed area. On the periodic grid, its
    # perimeter is two whole columns.
    step = torch.zeros(1, 1, 12, 20)
    step[..., 10:] = 1
    restored = total_variation.deblur(step, torch.ones(1, 1), weight=0.01, iterations=1500)
    rows = total_variation.fast_window((12, 20), (2, 2), (1, 1), seam=1).grid[0]
    shrink = 2 * 0.01 * rows / (12 * 10)
    assert restored[..., :10].mean() == pytest.approx(shrink, rel=0.05)
    assert 1 - restored[..., 10:].mean() == pytest.approx(shrink, rel=0.05)


def test_the_blur_given_to_epll_is_that_of_deepinverse():
    physics = pytest.importorskip("deepinv.physics")
    from scripts.experiments.epll import valid_blur

    psf, scene, image = torch.rand(5, 5), torch.rand(1, 1, 17, 21), torch.rand(1, 1, 13, 17)
    ours, theirs = valid_blur(psf, padded_window((13, 17), 2)), physics.Blur(psf[None, None])
    torch.testing.assert_close(ours.A(scene), theirs.A(scene))
    torch.testing.assert_close(ours.A_adjoint(image), theirs.A_adjoint(image))


def test_the_rim_is_the_outer_eight_pixels():
    sharp, image = torch.zeros(1, 1, 24, 30), torch.full((1, 1, 24, 30), 0.1)
    image[..., 8:-8, 8:-8] = 1
    assert blurs.rim_psnr(image, sharp) == pytest.approx(20)
    image[..., 7, 7] = 1
    assert blurs.rim_psnr(image, sharp) < 19.9
