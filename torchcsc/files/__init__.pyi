from .psf import read_psf as read_psf
from .reading import read_image as read_image
from .writing import write_image as write_image
