"""Restoring images with a model: units, colour, noise, tiles and PSFs."""

from torchcsc.deblur.module import Deblur

__all__ = ["Deblur"]
