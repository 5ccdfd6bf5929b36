"""Convolutional sparse coding with correct boundaries."""
