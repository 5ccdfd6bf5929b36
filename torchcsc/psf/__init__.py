"""Point spread functions: of common blurs, of stars and beads, and in ``blind`` unknown ones."""

from torchcsc.psf.builders import disk_psf, gaussian_psf, motion_psf

# The first release defined these in a module of this name.
__all__ = ["disk_psf", "gaussian_psf", "motion_psf"]
