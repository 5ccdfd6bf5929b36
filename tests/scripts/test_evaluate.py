"""The evaluation script: its quick mode, its errors, and the parts that its figures rest on."""

import re
import sys
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import io, ndimage
from skimage import color, data

import torchcsc

# The script's packages import each other by the names that they have when it runs.
sys.path.append(str(Path(__file__).parents[2] / "scripts"))

import evaluate
from evaluation import baselines, data_sets, degradations, metrics, report
from evaluation.data import Data
from evaluation.table import Case, Table
from evaluation.tables import TABLES

SCENE = data.camera()[100:164, 200:264] / 255
LOPSIDED_PSF = np.array([[0.5, 0.2, 0.0], [0.0, 0.2, 0.0], [0.0, 0.1, 0.0]])


@pytest.fixture
def run(monkeypatch, capsys):
    """Run the command, and return its first Markdown table as {row: {column: cell}}."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["evaluate.py", *map(str, arguments)])
        evaluate.main()
        return parse(capsys.readouterr().out)[0]

    return run


def parse(markdown):
    tables = []
    for block in re.findall(r"(?:^\|.*\n?)+", markdown, re.MULTILINE):
        header, _, *rows = (re.findall(r"\| ([^|]*) ", line) for line in block.splitlines())
        tables.append({row[0]: dict(zip(header[1:], row[1:], strict=True)) for row in rows})
    return tables


def mean(cell):
    return float(cell.split()[0])


def write_images(folder, count, image):
    folder.mkdir()
    for number in range(count):
        Image.fromarray(image).save(folder / f"{number:02}.png")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:this looks like photon counts")
def test_the_photo_models_beat_total_variation_and_harm_no_image(run):
    table = run("photo", "--quick")
    assert list(table) == list(TABLES["photo"].rows)
    for name, row in table.items():
        worse = min(mean(row['`"photo"`']), mean(row['`"photo-2"`']))
        assert mean(row["input"]) < mean(row["total variation"]) < worse, name
        assert min(map(float, row["least gain"].split("/"))) > 0, name


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:parts of the image disagree")
@pytest.mark.parametrize(
    ("name", "row", "baseline", "model"),
    [
        ("blind", "real photographs", "input", "photo"),
        ("white-noise", "Gaussian", "total variation", "unrolled"),
        ("denoising", "colour", "total variation", "photo"),
        ("photons", "stars", "Richardson-Lucy", "photons"),
        ("sampling", "demosaiced", "input", "photo-2"),
        ("faults", "grey", "input", "photo-2"),
    ],
)
def test_each_other_table_shows_its_model_ahead_of_the_baseline(run, name, row, baseline, model):
    (cells,) = run(name, "--quick", "--rows", row, "--models", model).values()
    assert mean(cells[f'`"{model}"`']) > mean(cells[baseline]) + 0.5
    assert mean(cells[f'`"{model}"`']) > mean(cells["input"]) + 4


@pytest.mark.slow
def test_the_table_of_grain_shows_the_default_ahead(run):
    (cells,) = run("grain", "--quick").values()
    assert mean(cells['`"photo-2"`']) > mean(cells['`"photo"`']) > mean(cells["input"]) + 2


@pytest.mark.slow
def test_a_shake_with_roll_is_restored_with_one_psf_and_by_default(run):
    (cells,) = run("roll", "--quick").values()
    assert min(mean(cells["one PSF"]), mean(cells['`"photo-2"`'])) > mean(cells["input"]) + 2


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLES)
def test_every_row_has_the_same_cases_each_time(name):
    if name == "tomography":
        pytest.importorskip("deepinv")
    quick = Data(None, {}, quick=True)
    for row in TABLES[name].rows.values():
        for first, second in zip(row(quick), row(quick), strict=True):
            assert np.shape(first.observed) == first.truth.shape
            np.testing.assert_array_equal(first.observed, second.observed)


@pytest.mark.slow
def test_a_named_folder_and_a_model_file_are_evaluated(run, tmp_path):
    write_images(tmp_path / "mine", 12, data.camera()[::12, ::12])
    model = tmp_path / "model.safetensors"
    torchcsc.save_model(torchcsc.load_model("unrolled-plain"), model)
    table = run(
        *("white-noise", "--folder", f"set12={tmp_path / 'mine'}", "--rows", "gaussian"),
        *("--models", "unrolled-plain", model, "--no-baselines"),
    )
    (cells,) = table.values()
    assert list(cells) == ["input", '`"unrolled-plain"`', f'`"{model}"`', "least gain"]
    assert cells[f'`"{model}"`'] == cells['`"unrolled-plain"`']
    assert mean(cells[f'`"{model}"`']) > mean(cells["input"]) + 1


def test_the_report_shows_an_image_that_is_harmed_while_the_mean_improves(capsys):
    truth = np.zeros((4, 4))
    errors_before, errors_after = {"a": 0.1, "b": 0.001}, {"a": 0.0001, "b": 0.01}
    cases = [Case(name, truth, truth + error, None) for name, error in errors_before.items()]
    table = Table(
        "Title", [], {}, [metrics.PSNR], {}, ["m"], lambda case, _: truth + errors_after[case.name]
    )
    (printed,) = parse(report.markdown(table, report.measure(table, {"row": cases})))
    assert printed == {
        "row": {"input": "40.00 (20.00)", '`"m"`': "60.00 (40.00)", "least gain": "-20.00"}
    }
    assert '`"m"`: 60.00 (40.00), worst on b' in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["denoising"], "bsd68: no folder was given"),
        (["denoising", "--data", "."], "bsd68: there is no folder bsd68"),
        (["denoising", "--folder", "bsd68=colour"], "colour has 12 images, not 68"),
        (["white-noise", "--folder", "set12=colour"], "00.png is in colour"),
        (["photo", "--data", "."], "colour has no butterfly.png"),
        (["--rows", "real", "--folder", "levin-photos=."], "im05_flit01.mat cannot be read"),
        (["photons", "--quick", "--rows", "JPEG"], "no row's name contains 'JPEG'"),
        (["photons", "--quick", "--models", "absent.safetensors"], "absent.safetensors"),
    ],
)
def test_wrong_input_is_named_before_any_work(
    run, tmp_path, monkeypatch, capsys, arguments, message
):
    monkeypatch.chdir(tmp_path)
    write_images(tmp_path / "colour", 12, data.astronaut()[:8, :8])
    (tmp_path / "im05_flit01.mat").write_text("<html>Not found</html>")
    with pytest.raises(SystemExit, match=re.escape(message)):
        run(*arguments)
    assert capsys.readouterr() == ("", "")


def test_levins_files_are_read_as_published_and_as_converted(tmp_path):
    published, converted = tmp_path / "published", tmp_path / "converted"
    for folder in (published, converted):
        folder.mkdir()
    blurred = ndimage.convolve(SCENE, LOPSIDED_PSF)
    kernel = np.rot90(LOPSIDED_PSF, 2)
    integers = [np.round(65535 * image).astype(np.uint16) for image in (SCENE, blurred)]
    for scene, shake in np.ndindex(4, 8):
        name = f"im{scene + 5:02}_flit{shake + 1:02}.mat"
        io.savemat(published / name, {"x": SCENE, "y": blurred, "f": kernel})
        name = f"scene{scene + 1}-shake{shake + 1}.npz"
        np.savez(converted / name, sharp=integers[0], observed=integers[1], psf=LOPSIDED_PSF)
        np.savetxt(converted / f"levin{shake + 1}.txt", kernel)
    for folder in (published, converted):
        photographs = data_sets.LEVIN_PHOTOGRAPHS.read(folder)
        assert len(photographs) == 32
        for sharp, observed, psf in photographs.values():
            np.testing.assert_allclose(sharp, SCENE, atol=1e-4)
            np.testing.assert_allclose(ndimage.convolve(sharp, psf), observed, atol=1e-4)
        np.testing.assert_allclose(data_sets.LEVIN_PSFS.read(folder)[8], kernel, atol=1e-6)


def test_a_valid_blur_is_aligned_with_its_truth():
    truth, blurred = degradations.valid_blur(SCENE, LOPSIDED_PSF)
    np.testing.assert_array_equal(truth, SCENE[1:-1, 1:-1])
    np.testing.assert_allclose(blurred, ndimage.convolve(SCENE, LOPSIDED_PSF)[1:-1, 1:-1])


def test_the_srgb_curve_is_scikit_images():
    ramp = np.linspace(0, 1, 256)
    luminance = color.rgb2xyz(color.gray2rgb(ramp))[:, 1]
    np.testing.assert_allclose(degradations.srgb_to_linear(ramp), luminance, atol=1e-6)
    np.testing.assert_allclose(degradations.linear_to_srgb(luminance), ramp, atol=1e-5)


def test_the_aligned_psnr_forgives_a_shift_and_nothing_else():
    smooth = ndimage.gaussian_filter(SCENE, 2)
    shifted = ndimage.shift(smooth, (3.25, -5.5), mode="nearest")
    assert metrics.psnr(shifted, smooth) < 25
    assert metrics.aligned_psnr(shifted, smooth) > 50
    assert metrics.aligned_psnr(SCENE + 0.01, SCENE) == pytest.approx(40)


@pytest.mark.parametrize("peak", [3e-5, 0.0013, 0.07])
def test_the_search_finds_the_best_weight_on_either_side_of_its_start(peak):
    found = baselines.best_weight(lambda weight: -(np.log(weight / peak) ** 2), start=0.001)
    assert found == pytest.approx(peak)


def test_richardson_lucy_recovers_a_noiseless_image_up_to_its_border():
    truth, blurred = degradations.valid_blur(SCENE, LOPSIDED_PSF)
    *_, restored = islice(baselines.richardson_lucy_iterates(blurred, LOPSIDED_PSF), 100)
    case = Case("camera", truth, blurred, LOPSIDED_PSF)
    for metric in (metrics.PSNR, metrics.RIM_PSNR):
        assert metric.measure(restored, case) > metric.measure(blurred, case) + 5
