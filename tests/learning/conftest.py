import numpy as np
import pytest
import skimage.data
from PIL import Image


@pytest.fixture
def photos(tmp_path):
    folder = tmp_path / "photos"
    folder.mkdir()
    scenes = [skimage.data.camera(), skimage.data.astronaut()]
    for index in range(6):
        corner = np.s_[60 * index :, 150:]
        Image.fromarray(scenes[index % 2][corner][:80, :96]).save(folder / f"{index}.png")
    return folder
