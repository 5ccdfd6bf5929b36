import subprocess
import sys

import pytest


@pytest.mark.slow
def test_file_libraries_load_only_when_needed():
    code = "import sys, torchcsc.restoration.arrays, torchcsc.files; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = {"PIL", "h5py", "imagecodecs", "scipy", "skimage", "tifffile", "torchvision"}
    assert not heavy.intersection(loaded)
