"""Refusing, before any work, detector settings that are out of all proportion to an image."""

from argparse import Namespace

import numpy as np

from torchcsc.files.picture import Picture
from torchcsc.models.photons.detector import check_proportions
from torchcsc.models.restorer import Options


def check_detector(options: Namespace, picture: Picture) -> None:
    """Apply the model's own check to all pages at once."""
    given = Options(gain=options.gain, offset=options.offset, read_noise=options.read_noise)
    if given != Options():
        low, high = (float(x.reduce(picture.colour, axis=None)) for x in (np.fmin, np.fmax))
        check_proportions(low, high, given)
