"""The C interface of ``csrc/kernel.cpp``, as ctypes sees it."""

import ctypes
from collections.abc import Callable
from ctypes import POINTER, c_bool, c_double, c_int, c_int64, c_void_p
from pathlib import Path

import torch
from torch import Tensor


def _named(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class Shape(ctypes.Structure):
    """``Shape`` in ``csrc/tiling.h``. Triples are (depth, height, width)."""

    _fields_ = (
        *_named(c_int64, "filters channels"),
        *_named(c_int64 * 3, "grid kernel origin"),
        ("folded", c_int64),
    )


class Step(ctypes.Structure):
    """``Step`` in ``csrc/plan.h``."""

    _fields_ = (
        *_named(c_void_p, "pull gain threshold synthesis change"),
        ("relaxation", c_double),
        ("nonnegative", c_int64),
    )


class Pullback(ctypes.Structure):
    """``Pullback`` in ``csrc/gradients.h``."""

    _fields_ = (
        *_named(c_void_p, "codes pull gain threshold grad_codes grad_synthesis"),
        *_named(c_void_p, "grad_anchor grad_pull grad_gain grad_threshold grad_weights"),
        *_named(c_int64, "batch nonnegative threshold_maps"),
    )


class Direct(ctypes.Structure):
    """``Direct`` in ``csrc/direct.h``."""

    _fields_ = (
        *_named(c_void_p, "weights anchor pull gain threshold codes relaxed synthesis change"),
        *_named(c_void_p, "grad_codes grad_relaxed grad_synthesis"),
        *_named(c_void_p, "grad_anchor grad_pull grad_threshold with_pull with_synthesis"),
        *_named(c_int64, "batch filters channels height width nonnegative"),
        ("relaxation", c_double),
    )


class Maps(ctypes.Structure):
    """``Maps`` in ``csrc/plan.h``."""

    _fields_ = (("data", c_void_p), ("sample_stride", c_int64))


class Transform(ctypes.Structure):
    """``Transform`` in ``csrc/spectra.h``."""

    _fields_ = (
        *_named(c_void_p, "images spectra"),
        *_named(c_int64, "planes height width inverse"),
    )


class Product(ctypes.Structure):
    """``Product`` in ``csrc/matrices.h``."""

    _fields_ = (
        *_named(c_void_p, "left right weights out"),
        *_named(c_int64, "count rows inner columns"),
        *_named(c_int64, "matrix_stride row_stride inner_stride conjugate_left"),
    )


class Edges(ctypes.Structure):
    """``Edges`` in ``csrc/edges.h``."""

    _fields_ = (
        *_named(c_void_p, "images out"),
        *_named(c_int64, "planes height width"),
        ("limit", c_double),
    )


class Convolution(ctypes.Structure):
    """``Convolution`` in ``csrc/winograd.h``."""

    _fields_ = (
        *_named(c_void_p, "in weights bias added out"),
        *_named(c_int64, "batch height width channels rectify"),
    )


class Reading(ctypes.Structure):
    """``Reading`` in ``csrc/coding.h``."""

    _fields_ = (
        *_named(c_void_p, "dense unit local_mean planes slope level weights bias previous out"),
        *_named(c_int64, "height width filters smooth maps channels"),
        ("memory", c_double),
    )


class Shrinking(ctypes.Structure):
    """``Shrinking`` in ``csrc/coding.h``."""

    _fields_ = (
        *_named(c_void_p, "codes features weights bias before after"),
        *_named(c_int64, "positions filters smooth channels"),
        ("bound", c_double),
    )


def open_library(path: Path) -> ctypes.CDLL:
    """Load a compiled kernel. Calls into it release the interpreter lock."""
    library = ctypes.CDLL(str(path))
    maps = POINTER(Maps)
    for function, result, arguments in (
        (library.csc_share_threads, None, (c_void_p,)),
        (library.csc_create, c_void_p, (POINTER(Shape), c_void_p)),
        (library.csc_read, c_bool, (c_void_p, c_int64, maps, maps, c_int)),
        (library.csc_read_thresholds, c_bool, (c_void_p, maps, c_int)),
        (library.csc_advance, c_bool, (c_void_p, POINTER(Step), c_int)),
        (library.csc_write, c_bool, (c_void_p, maps, maps, c_int)),
        (library.csc_pull_back, c_bool, (c_void_p, POINTER(Pullback), c_int)),
        (library.csc_destroy, None, (c_void_p,)),
        (library.csc_direct_step, c_bool, (POINTER(Direct), c_int)),
        (library.csc_direct_gradients, c_bool, (POINTER(Direct), c_int)),
        (library.csc_transform, c_bool, (POINTER(Transform), c_int)),
        (library.csc_multiply, c_bool, (POINTER(Product), c_int)),
        (library.csc_strong_edges, c_bool, (POINTER(Edges), c_int)),
        (library.csc_convolve, c_bool, (POINTER(Convolution), c_int)),
        (library.csc_read_codes, c_bool, (POINTER(Reading), c_int)),
        (library.csc_shrink_codes, c_bool, (POINTER(Shrinking), c_int)),
    ):
        function.restype, function.argtypes = result, arguments
    # Looking a symbol up in torch's extension also searches the OpenMP runtime that it links.
    library.csc_share_threads(getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None))
    return library


def call(
    function: Callable[..., bool], structure: type[ctypes.Structure], *fields: Tensor | float | None
) -> None:
    """Pass the fields as one structure, and each tensor as the address of a contiguous one."""
    held = [x.contiguous() if isinstance(x, Tensor) else x for x in fields]
    values = [x.data_ptr() if isinstance(x, Tensor) else x for x in held]
    if not function(ctypes.byref(structure(*values)), torch.get_num_threads()):
        raise MemoryError("the CPU kernel ran out of memory")
