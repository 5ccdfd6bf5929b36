"""Fused GPU kernels in Triton, as operators that are registered with torch."""

from torchcsc.gpu.code_step import correlate, shrink, synthesise
from torchcsc.gpu.coder import WIDEST, read_codes, shrink_codes
from torchcsc.gpu.verification import is_verified, obstacle, random_tensors

__all__ = [
    "WIDEST",
    "correlate",
    "is_verified",
    "obstacle",
    "random_tensors",
    "read_codes",
    "shrink",
    "shrink_codes",
    "synthesise",
]
