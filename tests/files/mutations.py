"""Run as a script in a folder: read seeded mutations of every format, under caps."""

import re
import resource
import signal
import struct
import warnings
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import psutil
import scipy.io
import tifffile
from PIL import Image

from torchcsc import read_image, read_psf

SECONDS, BYTES, EACH = 10, 3 * 10**9, 60


def write_originals():
    spot = np.outer(np.hanning(16), np.hanning(18))
    grey = (255 * spot).astype(np.uint8)
    for suffix in ("png", "jpg", "webp", "bmp"):
        Image.fromarray(grey).convert("RGB").save(f"a.{suffix}")
    tifffile.imwrite("pages.tif", np.stack([grey] * 2), metadata=None)
    tifffile.imwrite("tiles.tif", grey, tile=(16, 16), compression="lzw")
    tifffile.imwrite("imagej.tif", np.stack([grey] * 2), imagej=True)
    tifffile.imwrite("a.ome.tif", np.stack([grey] * 2))
    np.save("a.npy", grey)
    np.savez_compressed("a.npz", grey)
    np.savetxt("a.csv", spot, "%.3f", ",")
    scipy.io.savemat("a.mat", {"psf": grey, "note": "text"})
    scipy.io.savemat("four.mat", {"psf": grey}, format="4")
    with h5py.File("hdf.mat", "w", userblock_size=512) as file:
        file.create_dataset("psf", data=spot).attrs["MATLAB_class"] = np.bytes_("double")
    with open("hdf.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    with suppress(ImportError):
        from astropy.io import fits

        fits.writeto("a.fits", grey)
    with suppress(ImportError):
        import pillow_heif

        pillow_heif.from_pillow(Image.fromarray(grey)).save("a.heic")


def looped(path):
    """With the last page pointing back to the first."""
    content = bytearray(path.read_bytes())
    with tifffile.TiffFile(path) as tiff:
        last = tiff.pages[-1]
        struct.pack_into("<I", content, last.offset + 2 + 12 * len(last.tags), tiff.pages[0].offset)
    return content


def mutations(path, random):
    original = path.read_bytes()
    if path.suffix == ".tif":
        yield looped(path)
    for _ in range(EACH):
        content = bytearray(original)
        for _ in range(random.integers(1, 4)):
            place = int(len(content) * random.random() ** 2)
            content[place] = random.choice([0, 127, 255, random.integers(256)])
        yield content[: random.integers(len(content))] if random.random() < 0.1 else content


def main():
    warnings.simplefilter("ignore")
    write_originals()
    limit = psutil.Process().memory_info().vms + BYTES
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    for seed, path in enumerate(sorted(Path().iterdir())):
        for number, content in enumerate(mutations(path, np.random.default_rng(seed))):
            print(path, number, flush=True)
            Path("mutant").write_bytes(content)
            signal.alarm(SECONDS)  # which ends the process
            for read in (read_image, read_psf):
                with suppress(ValueError, MemoryError):  # A length may ask for what is never used.
                    read("mutant")
    peak = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[1]
    assert 1024 * int(peak) < BYTES / 2, peak


if __name__ == "__main__":
    main()
