import errno
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import tifffile
from PIL import Image
from skimage.data import astronaut

from torchcsc import Estimates
from torchcsc.cli import demo, main
from torchcsc.files import png
from torchcsc.psf.builders import gaussian_psf
from torchcsc.restoration.arrays import restore

SHARP = astronaut()[80:160:2, 180:276:2]
BLURRED = scipy.ndimage.gaussian_filter(SHARP / 1, (1, 1, 0)).round().astype(np.uint8)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(BLURRED).save("in.png")


@pytest.fixture
def run(capsys):
    def run(line, status=0):
        returned = main(shlex.split(line))
        printed = capsys.readouterr()
        assert returned == status, printed.err
        return printed

    return run


@pytest.fixture
def solved(monkeypatch):
    """The images that reach the solver, in whose place they are turned upside down."""
    images = []

    def flip(colour, *rest):
        images.append(colour)
        return colour[::-1], Estimates()

    monkeypatch.setattr("torchcsc.restoration.stacks.restore_samples", flip)
    return images


def pixels(path):
    with Image.open(path) as image:
        return np.asarray(image)


def error(image, reference):
    return np.sqrt(np.mean((image / 1 - reference) ** 2))


def files():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def make_batch(*names):
    for name in names:
        Path(name).parent.mkdir(exist_ok=True)
        Image.fromarray(BLURRED[:16, :16]).save(name, "PNG")


def test_deblur_is_restore_on_files(run):
    printed = run("deblur in.png --psf gaussian:1 --noise 0.004 --device cpu -o out.png")
    assert printed == ("in.png -> out.png (noise 0.004, no linear light)\n", "")
    assert error(pixels("out.png"), SHARP) < 0.9 * error(BLURRED, SHARP)
    expected = restore(BLURRED, gaussian_psf(1), noise=0.004)
    np.testing.assert_array_equal(pixels("out.png"), expected)


def test_psf_file_is_meant_as_the_image_is_displayed(run):
    psf = np.array([[0, 0, 0], [0, 5, 2], [0, 0, 3]]) / 10
    np.savetxt("psf.csv", psf, delimiter=",")
    blurred = scipy.ndimage.convolve(SHARP, psf[..., None])
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(np.rot90(blurred)).save("turned.png", exif=exif)
    run("deblur turned.png --psf psf.csv --noise 0.004 -o out.png")
    assert error(pixels("out.png"), SHARP) < 0.6 * error(blurred, SHARP)


def test_denoise_every_page_in_its_own_units(run):
    clean = BLURRED.transpose(2, 0, 1)[:2] * 10.0 + 5000
    noisy = np.random.default_rng(0).normal(clean, 150).astype(np.float32)
    noisy[0, 5, 5] = np.nan
    tifffile.imwrite("in.tif", noisy)
    run("denoise in.tif --noise 150 -o out.tif --compare both.png")
    restored = tifffile.imread("out.tif")
    assert restored.dtype == np.float32
    assert max(map(error, restored, clean)) < 120
    assert pixels("both.png").shape[1] > 2 * clean.shape[2]


@pytest.mark.parametrize("option", ["", "--invert-mask"])
def test_inpaint_changes_only_what_is_missing(run, option):
    observed = np.ones(BLURRED.shape[:2], bool)
    observed[20:22] = False
    Image.fromarray(BLURRED * observed[..., None]).save("holed.png")
    Image.fromarray(~observed if option else observed).save("mask.png")
    run(f"inpaint holed.png --mask mask.png {option} -o out.png")
    np.testing.assert_array_equal(pixels("out.png")[observed], BLURRED[observed])
    assert error(pixels("out.png")[~observed], BLURRED[~observed]) < 20


def test_demo_improves_and_never_overwrites(run, monkeypatch):
    assert demo._photograph().shape == (512, 512, 3)
    monkeypatch.setattr(demo, "_photograph", lambda: astronaut()[70:170, 170:270])
    Path("demo.png").write_text("mine")
    before, after = map(float, re.findall(r"PSNR ([\d.]+) dB", run("demo").out))
    assert after > before + 1
    assert pixels("demo-2.png").shape[2] == 3
    assert "--force" in run("demo -o demo.png", status=1).err
    assert Path("demo.png").read_text() == "mine"


def test_help_and_version(run):
    assert re.fullmatch(r"torchcsc \d\S+\n", run("--version").out)
    for command in ("", "demo", "deblur", "denoise", "inpaint"):
        assert f"examples:\n  torchcsc {command}" in run(f"{command} --help").out


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("", 2, "required: command"),
        ("deblur in.png --psf disk:2 --psf-region 0,0,9,9 -o out.png", 1, "--psf gives the blur"),
        ("deblur in.png --psf disk:0 -o out.png", 2, "radius must be positive"),
        ("denoise in.png --noise nan -o out.png", 2, "--noise"),
        ("deblur in.png --psf microscope:1e-320,500,1.5,300,99 -o out.png", 2, "aperture must"),
        ("deblur in.png --psf microscope:1.4,500,1.5,1e5,1e5 -o out.png", 2, "in nanometres"),
        ("denoise in.png --strength 1e30 -o out.png", 2, "from 0.001 to 1000"),
        ("denoise in.png --model photons --offset 1e308 -o out.png", 2, "--offset"),
        ("denoise in.png --model photons --offset 300 -o out.png", 1, "above its highest value"),
        ("denoise in.png --model photons --gain 1e12 -o out.png", 1, "photons; expected"),
        ("denoise in.png --model photons --gain 1e-320 -o out.png", 1, "photons; expected"),
        ("denoise in.png -o ''", 2, "empty"),
        ("denoise absent.png -o out.png", 1, "cannot read absent.png"),
        ("denoise notes.txt -o out.png", 1, "notes.txt: it is not an image"),
        ("denoise empty -o out", 1, "no images"),
        ("deblur in.png --psf notes.txt -o out.png", 1, "notes.txt: its rows are ragged"),
        ("deblur in.png --psf notes.txt --max-text-bytes 3 -o out.png", 1, "limit of 3"),
        ("deblur in.png --psf other/in.png --max-psf-side 9 -o out.png", 1, "limit of 9"),
        ("denoise in.png --max-pixels 1e3 -o out.png", 1, "limit of 1,000"),
        ("denoise in.png -o out.gif", 1, "must end in one of"),
        ("denoise in.png -o out.png --format tif", 1, "contradicts"),
        ("denoise in.png -o absent/out.png", 1, "no folder absent"),
        ("denoise in.png -o out.png --compare absent/both.png", 1, "no folder absent"),
        ("denoise in.png -o out.png --compare out.png", 1, "both name out.png"),
        ("denoise in.png -o other/in.png", 1, "already exists; --force"),
        ("denoise in.png -o other/../in.png", 1, "is the input itself; --force"),
        ("denoise other -o other --skip-existing", 1, "is the input itself"),
        ("denoise in.png --compare in.png -o out.png --force", 1, "is an input too"),
        ("denoise in.png other -o out --force", 1, "would both be written to out/in.png"),
        ("denoise other -o out.png", 1, "-o must be a folder"),
        ("denoise in.png --device abacus -o out.png", 1, "--device abacus"),
        ("denoise other --model absent -o out", 1, "absent"),
        ("inpaint in.png --mask small.png -o out.png", 1, "48×40 but the mask small.png is 2×1"),
        ("inpaint in.png --mask black.png -o out.png", 1, "black marks missing"),
        ("inpaint in.png --mask clear.png -o out.png", 1, "transparent"),
    ],
)
def test_mistakes_are_one_line_before_any_work(run, solved, line, status, cause):
    make_batch("other/in.png")
    Path("empty").mkdir()
    Path("notes.txt").write_text("1 2\n3")
    Image.fromarray(np.array([[True, False]])).save("small.png")
    Image.fromarray(np.eye(2, dtype=np.uint8)[None]).save("clear.png")
    Image.new("L", (48, 40)).save("black.png")
    before = files()
    printed = run(line, status)
    assert re.fullmatch(f"torchcsc: error: .*{re.escape(cause)}.*\n", printed.err)
    assert (printed.out, solved, files()) == ("", [], before)


@pytest.mark.parametrize(
    ("option", "cause"), [("--memory 1kB", "memory"), ("--noise 25", "fraction of full scale")]
)
def test_solver_refusals_are_one_line(run, option, cause):
    printed = run(f"denoise in.png {option} -o out.png", status=1)
    assert re.fullmatch(f"torchcsc: error: .*{cause}.*\n", printed.err)
    assert os.listdir() == ["in.png"]


def test_force_overwrites_even_the_input(run, solved):
    run("denoise in.png -o in.png --force")
    np.testing.assert_array_equal(pixels("in.png"), BLURRED[::-1])


def test_warnings_are_one_line_unless_quiet(run, solved):
    np.savetxt("psf.txt", np.pad([[1]], [(0, 10), (0, 10)]))
    printed = run("deblur in.png --psf psf.txt -o a.png")
    assert re.fullmatch("torchcsc: warning: psf.txt: .*will shift.*\n", printed.err)
    assert run("deblur in.png --psf psf.txt -o b.png --quiet") == ("", "")
    assert run("--quiet deblur in.png --psf psf.txt -o c.png") == ("", "")


def test_progress_on_a_terminal(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "%|" in run("denoise in.png -o a.png").err
    assert run("denoise in.png -o b.png -q").err == ""


def test_batch_goes_past_a_bad_file_and_resumes(run, solved):
    make_batch("scans/a.png", "scans/c.JPG", "scans/no suffix", "scans/.hidden.png")
    Path("scans/b.png").write_text("broken")
    Path("scans/notes.txt").write_text("notes")
    np.save("scans/psf.npy", np.ones((3, 3)))
    line = "deblur scans scans/a.png --psf scans/psf.npy -o new/out"
    warning, failure = run(line, status=1).err.splitlines()
    assert warning.endswith("not a supported image: notes.txt")
    assert failure.startswith("torchcsc: error: scans/b.png: ")
    assert sorted(os.listdir("new/out")) == ["a.png", "c.JPG", "no suffix"]
    assert Path("new/out/c.JPG").read_bytes().startswith(b"\x89PNG")
    make_batch("scans/b.png")
    assert run(f"{line} --skip-existing").out.count("skipped") == 3
    assert len(solved) == 4


def test_format_and_comparison_in_folders(run, solved):
    run("denoise in.png -o out/ --format TIF --compare both")
    np.testing.assert_array_equal(tifffile.imread("out/in.tif"), BLURRED[::-1])
    both = pixels("both/in.tif.compare.png")
    np.testing.assert_array_equal(both[-40:, :48], BLURRED)
    np.testing.assert_array_equal(both[-40:, -48:], BLURRED[::-1])


@pytest.fixture
def hang_up_not_ignored():
    """The tests themselves may run under nohup."""
    number = getattr(signal, "SIGHUP", signal.SIGTERM)
    previous = signal.signal(number, signal.SIG_DFL)
    yield
    signal.signal(number, previous)


def fill_disk():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize(
    ("accident", "status", "cause"),
    [
        (fill_disk, 1, "cannot write out.png: No space left"),
        (lambda: signal.default_int_handler(signal.SIGINT, None), 130, "interrupted"),
        (lambda: signal.raise_signal(signal.SIGTERM), 143, "terminated"),
        pytest.param(
            lambda: signal.raise_signal(signal.SIGHUP),
            129,
            "terminated",
            marks=pytest.mark.skipif(sys.platform == "win32", reason="has no SIGHUP"),
        ),
    ],
)
@pytest.mark.usefixtures("hang_up_not_ignored")
def test_accident_leaves_no_partial_file(run, solved, monkeypatch, accident, status, cause):
    def write(file, *rest, **extras):
        file.write(b"half")
        accident()

    monkeypatch.setattr(png, "write", write)
    printed = run("denoise in.png -o out.png", status)
    assert re.fullmatch(f"torchcsc: error: .*{cause}.*\n", printed.err)
    assert os.listdir() == ["in.png"]


def test_resuming_removes_what_a_killed_run_left_and_nothing_else(run, solved):
    code = (
        "import os, sys; from torchcsc.files.atomic import atomic_write\n"
        "with atomic_write('out.png'), atomic_write('other.tif'): os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    assert len(list(Path().glob(".partial-*"))) == 2
    run("denoise in.png -o out.png --skip-existing")
    assert [path.suffix for path in Path().glob(".partial-*")] == [".tif"]


def test_a_psf_too_large_for_the_image_or_the_memory_is_refused(run, monkeypatch):
    monkeypatch.setattr("torchcsc.restoration.tensors.restore_in_tiles", None)
    assert "far beyond the 48×40 image" in run("deblur in.png --psf motion:4000 -o out.png", 1).err
    monkeypatch.setattr("torchcsc.memory.free_memory", lambda device: 10**9)
    Image.new("L", (1500, 20)).save("wide.png")
    assert "GB free; crop the PSF" in run("deblur wide.png --psf motion:4000 -o out.png", 1).err
    assert not Path("out.png").exists()


def test_processes_share_the_files(run, solved, monkeypatch):
    make_batch(*(f"scans/{name}.png" for name in "abcde"))
    monkeypatch.setenv("WORLD_SIZE", "2")
    for rank, done in enumerate(["ace", "abcde"]):
        monkeypatch.setenv("RANK", str(rank))
        assert "leaves the rest to others" in run("denoise scans -o out --skip-existing").err
        assert sorted(os.listdir("out")) == [f"{name}.png" for name in done]
    assert len(solved) == 5


def test_a_process_with_no_share_says_so(run, solved, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("RANK", "1")
    assert "takes 0 of the 1 files" in run("denoise in.png -o out.png").err


@pytest.mark.parametrize("flag", ["--help", "--version", "deblur --help"])
def test_help_needs_no_torch(flag):
    code = (
        "import sys; from torchcsc.cli import main; "
        f"assert main({flag.split()}) == 0 and 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


@pytest.mark.slow
def test_under_torchrun_a_bad_file_costs_no_other():
    Path("bad.png").write_text("broken")
    tifffile.imwrite("long.tif", np.tile(BLURRED[..., 0], (30, 1, 1)))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launcher = (
        f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    command = "-m torchcsc denoise bad.png long.tif -o out --device cpu"
    result = subprocess.run(
        [sys.executable, *launcher.split(), *command.split()], capture_output=True, text=True
    )
    assert result.returncode != 0
    assert result.stderr.count("torchcsc: error: bad.png") == 1
    assert os.listdir("out") == ["long.tif"]


def test_skipping_writes_the_side_files_that_a_killed_run_left_out(run, solved):
    run("denoise in.png -o out/")
    Path("out/in.png").write_bytes(b"left as it is")
    line = "denoise in.png -o out/ --compare both --skip-existing"
    assert run(line).out == f"in.png -> {Path('both/in.png.compare.png')}\n"
    assert Path("out/in.png").read_bytes() == b"left as it is"
    assert "skipped" in run(line).out


def test_an_error_names_a_point_as_it_was_typed(run):
    np.save("flat.npy", np.random.default_rng(0).normal(100, 3, (64, 64)))
    assert "pixels of 5,50" in run("deblur flat.npy --psf point:5,50 -o out.npy", 1).err


@pytest.mark.parametrize(("name", "option"), [("./-in.npy", ""), ("in.npy", "--float")])
def test_the_command_that_a_preview_prints_runs(run, name, option):
    np.save(name, BLURRED)
    said = run(f"deblur {name} --psf gaussian:1 --preview {option} -o ./-sheet.png").out
    run(said.splitlines()[1].removeprefix("torchcsc"))
    assert np.load(f"sharp-{Path(name).name}").dtype == (np.float32 if option else np.uint8)
