"""Images, point spread functions, dictionaries and models on disk.

A format's module, and with it its library, is imported when the first such file is met.
"""

from torchcsc.files.psf import read_psf
from torchcsc.files.reading import read_image
from torchcsc.files.writing import write_image

__all__ = ["read_image", "read_psf", "write_image"]
