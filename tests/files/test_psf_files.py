import h5py
import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import scipy.sparse
import tifffile
import torch
from PIL import Image

from torchcsc.files import read_psf
from torchcsc.psf.builders import disk_psf, gaussian_psf, motion_psf

pytestmark = pytest.mark.filterwarnings("error")

WEIGHTS = np.array([[0, 10, 20, 5], [30, 200, 250, 0], [0, 40, 90, 15]], dtype=np.uint8)


def save_mat73(path, variables):
    """As MATLAB does: HDF5 behind a 512-byte header, with the axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            text = isinstance(value, str)
            stored = np.array([list(value.encode())], np.uint16) if text else np.atleast_2d(value)
            dataset = file.create_dataset(name, data=stored.T)
            dataset.attrs["MATLAB_class"] = np.bytes_("char" if text else "double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def saved(tmp_path, array):
    np.save(tmp_path / "psf.npy", array)
    return tmp_path / "psf.npy"


WITH_NOTES = {"h": WEIGHTS / 7, "sigma": 1.5, "note": "bead 3"}
TINTED = np.dstack([WEIGHTS // 5, WEIGHTS, 0 * WEIGHTS])
WRITERS = {
    "a.png": lambda path: Image.fromarray(WEIGHTS).save(path),
    "opaque.png": lambda path: Image.fromarray(WEIGHTS).convert("RGBA").save(path),
    "alpha.png": lambda path: Image.fromarray(np.dstack([WEIGHTS | 255, WEIGHTS])).save(path),
    "tinted.bmp": lambda path: Image.fromarray(TINTED).save(path),
    "a.tif": lambda path: tifffile.imwrite(path, WEIGHTS * 1e300),
    "a.npy": lambda path: np.save(path, WEIGHTS[None, None].astype(">i4")),
    "a.npz": lambda path: np.savez_compressed(path, WEIGHTS),
    "a.txt": lambda path: np.savetxt(path, WEIGHTS),
    "ascii.mat": lambda path: np.savetxt(path, WEIGHTS, fmt="%16.7e"),
    "v4.mat": lambda path: scipy.io.savemat(path, WITH_NOTES, format="4"),
    "v7.mat": lambda path: scipy.io.savemat(path, WITH_NOTES, do_compression=True),
    "sparse.mat": lambda path: scipy.io.savemat(path, {"h": scipy.sparse.csc_array(WEIGHTS / 1)}),
    "v73.mat": lambda path: save_mat73(path, WITH_NOTES),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_psf(tmp_path, name):
    WRITERS[name](tmp_path / name)
    path = (tmp_path / name).rename(tmp_path / "no suffix")
    expected = torch.tensor(WEIGHTS / WEIGHTS.sum(), dtype=torch.float32)
    torch.testing.assert_close(read_psf(path), expected)
    with pytest.raises(ValueError, match="4×3, over the limit of 3"):
        read_psf(path, max_side=3)


TWO = {"a": WEIGHTS, "b": WEIGHTS}
UNSUITABLE = {
    "two.mat": (lambda path: scipy.io.savemat(path, TWO), r"several arrays \(a, b\)"),
    "two73.mat": (lambda path: save_mat73(path, TWO), r"several arrays \(a, b\)"),
    "two.npz": (lambda path: np.savez(path, **TWO), r"several arrays \(a, b\)"),
    "two.tif": (lambda path: tifffile.imwrite(path, np.ones((2, 6, 7))), "several arrays"),
    "two.npy": (lambda path: np.save(path, np.ones((6, 7, 2))), "several arrays"),
    "cube.mat": (lambda path: scipy.io.savemat(path, {"h": np.ones((3, 3, 2))}), "give ndim=3"),
    "struct.mat": (lambda path: scipy.io.savemat(path, {"s": TWO}), r"s \(struct\)"),
    "complex.mat": (lambda path: scipy.io.savemat(path, {"h": WEIGHTS * 1j}), "complex"),
    "pickle.npz": (lambda path: np.savez(path, np.array([{}])), "pickled"),
    "tensor.pt": (lambda path: torch.save(torch.ones(3, 3), path), "PyTorch file"),
    "false-colour.png": (
        lambda path: Image.fromarray(np.dstack([WEIGHTS, WEIGHTS, ~WEIGHTS])).save(path),
        "colour channels",
    ),
    "zero.npy": (lambda path: np.save(path, np.zeros((3, 3))), "sums to zero"),
    "edge.npy": (lambda path: np.save(path, [[-1, 0, 1]]), "sums to zero"),
    "negative.npy": (lambda path: np.save(path, [[-2, 3, 1]]), "large negative"),
    "nan.npy": (lambda path: np.save(path, [[1, np.nan]]), "nan in row 1, column 2"),
}


@pytest.mark.parametrize("name", UNSUITABLE)
def test_refusals_name_file_and_cause(tmp_path, name):
    write, cause = UNSUITABLE[name]
    write(tmp_path / name)
    with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
        read_psf(tmp_path / name)


def test_text_limit(tmp_path):
    (tmp_path / "psf.txt").write_text("1 2 1")
    with pytest.raises(ValueError, match="5 bytes exceed the limit of 4"):
        read_psf(tmp_path / "psf.txt", max_text_bytes=4)


def test_small_negative_values_are_kept(tmp_path):
    psf = read_psf(saved(tmp_path, [[-0.02, 0.9, 0.12]]))
    assert psf[0].tolist() == pytest.approx([-0.02, 0.9, 0.12])


@pytest.mark.parametrize("shape", [(64, 64), (65, 48), (33, 101)])
def test_canvas_is_trimmed_without_a_shift(tmp_path, shape):
    canvas = np.zeros(shape)
    top, left = shape[0] // 2, shape[1] // 2 - 3
    canvas[top : top + 3, left : left + 4] = WEIGHTS / WEIGHTS.sum()
    psf = read_psf(saved(tmp_path, canvas))
    assert psf.shape == (5, 7)
    image = np.random.default_rng(0).random((20, 20))
    trimmed, whole = (scipy.ndimage.convolve(image, h, mode="constant") for h in (psf, canvas))
    np.testing.assert_allclose(trimmed, whole, atol=1e-6)


@pytest.mark.parametrize(
    "psf",
    [
        np.pad(WEIGHTS, 2),
        np.ones((15, 15)),
        gaussian_psf(5, 15),
        gaussian_psf(1, 8),
        disk_psf(8),
        motion_psf(31, 135),
    ],
)
def test_ordinary_psfs_keep_their_shape_and_raise_no_doubt(tmp_path, psf):
    assert read_psf(saved(tmp_path, psf)).shape == psf.shape


@pytest.mark.parametrize(
    ("psf", "doubt"),
    [
        (np.pad(disk_psf(2), [(0, 20), (10, 10)]), r"off centre .* -10.0 down.* will shift"),
        (np.fft.ifftshift(gaussian_psf(2)), "fftshift"),
        (0.16 - gaussian_psf(1, 31), "dark on white"),
    ],
)
def test_doubtful_psfs_get_a_warning(tmp_path, psf, doubt):
    with pytest.warns(UserWarning, match=doubt):
        read_psf(saved(tmp_path, psf))


def test_a_background_is_removed(tmp_path):
    psf = read_psf(saved(tmp_path, gaussian_psf(1, 31) + 0.002))
    torch.testing.assert_close(psf, gaussian_psf(1, len(psf)), atol=1e-4, rtol=0)
