"""The C interface of ``csrc/kernel.cpp``, as ctypes sees it."""

import ctypes
from ctypes import POINTER, c_bool, c_double, c_int64, c_void_p
from pathlib import Path


class Shape(ctypes.Structure):
    """``Shape`` in ``csrc/tiling.h``. Triples are (depth, height, width)."""

    _fields_ = (
        ("filters", c_int64),
        ("channels", c_int64),
        ("grid", c_int64 * 3),
        ("kernel", c_int64 * 3),
        ("origin", c_int64 * 3),
        ("folded", c_int64),
    )


class Step(ctypes.Structure):
    """``Step`` in ``csrc/plan.h``."""

    _fields_ = (
        ("codes", c_void_p),
        ("anchor", c_void_p),
        ("pull", c_void_p),
        ("gain", c_void_p),
        ("threshold", c_void_p),
        ("synthesis", c_void_p),
        ("change", c_void_p),
        ("batch", c_int64),
        ("codes_stride", c_int64),
        ("anchor_stride", c_int64),
        ("nonnegative", c_int64),
        ("fresh", c_int64),
        ("threads", c_int64),
        ("relaxation", c_double),
    )


def open_library(path: Path) -> ctypes.CDLL:
    """Load a compiled kernel. Calls into it release the interpreter lock."""
    library = ctypes.CDLL(str(path))
    library.csc_create.argtypes = (POINTER(Shape), c_void_p)
    library.csc_create.restype = c_void_p
    library.csc_shrink.argtypes = (c_void_p, POINTER(Step))
    library.csc_shrink.restype = c_bool
    library.csc_destroy.argtypes = (c_void_p,)
    library.csc_destroy.restype = None
    return library
