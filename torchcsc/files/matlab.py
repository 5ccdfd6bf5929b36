"""The one matrix in a MATLAB file of any version."""

import math
from typing import BinaryIO

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from torchcsc.files.source import ContentError, SizeCheck

_NUMERIC = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}

Variable = tuple[str, tuple[int, ...], str]  # name, shape and class, as `whos` lists them


def read_matrix(file: BinaryIO, check_size: SizeCheck) -> np.ndarray:
    if scipy.io.matlab.matfile_version(file)[0] == 2:
        matrix = _read_hdf5(file, check_size)
    else:
        name = _choose(scipy.io.whosmat(file), check_size)
        matrix = scipy.io.loadmat(file, variable_names=[name])[name]
        if scipy.sparse.issparse(matrix):
            matrix = matrix.toarray()
    if matrix.dtype.kind not in "biuf":
        raise ContentError("its matrix is complex; expected real numbers")
    return matrix


def _read_hdf5(file: BinaryIO, check_size: SizeCheck) -> np.ndarray:
    """Version 7.3 is HDF5, in which MATLAB's column-major arrays have their axes reversed."""
    with h5py.File(file, "r") as content:
        variables = [_describe(name, item) for name, item in content.items() if name[0] != "#"]
        return content[_choose(variables, check_size)][()].T


def _describe(name: str, item: h5py.Dataset | h5py.Group) -> Variable:
    if not isinstance(item, h5py.Dataset):
        return name, (), "sparse matrix" if "MATLAB_sparse" in item.attrs else "struct"
    kind = item.attrs.get("MATLAB_class", "double")
    # An empty array stores its shape in the place of its values.
    shape = (0, 0) if item.attrs.get("MATLAB_empty") else item.shape[::-1]
    return name, shape, kind.decode() if isinstance(kind, bytes) else kind


def _choose(variables: list[Variable], check_size: SizeCheck) -> str:
    """The name of the only matrix; scalars and text saved beside it are no rivals."""
    numeric = {
        name: shape
        for name, shape, kind in variables
        if kind in _NUMERIC and 0 not in shape and not name.startswith("__")
    }
    matrices = {name: shape for name, shape in numeric.items() if math.prod(shape) > 1}
    if not matrices and len(variables) == 1:
        matrices = numeric
    if not matrices:
        found = ", ".join(f"{name} ({kind})" for name, _, kind in variables) or "no variables"
        raise ContentError(f"it holds {found}; save the PSF by itself as a full numeric matrix")
    if len(matrices) > 1:
        listed = ", ".join(matrices)
        raise ContentError(f"it holds several arrays ({listed}); save the PSF by itself")
    ((name, shape),) = matrices.items()
    if len(shape) != 2:
        raise ContentError(f"{name} has shape {shape}; expected one 2-D array, not several")
    check_size(1, *shape)
    return name
