"""SPORCO on a case, at its fastest settings."""

from collections.abc import Callable
from typing import Any

import numpy as np
import sporco.fft
import torch
from scipy import signal
from sporco.admm.cbpdn import ConvBPDNMaskDcpl

from benchmarks.cases import Case
from benchmarks.measure import Laps, Run, peak_resident, resident


def run(case: Case, iterations: int, rho: float) -> Run:
    """FFTW plans during set-up and the first iteration, which are not timed."""
    sporco.fft.pyfftw_threads = torch.get_num_threads()
    before, laps = resident(), Laps()
    solver = _solver(ConvBPDNMaskDcpl, np.asarray, case, iterations, rho, laps)
    solver.solve()
    memory = peak_resident() - before

    codes, count = solver.var_y1(), case.codes_shape[1]
    alpha = np.ones(count, np.float32) if case.alpha is None else case.alpha.numpy()
    misfit = solver.W * (solver.reconstruct(codes).reshape(solver.S.shape) - solver.S)
    penalty = np.abs(codes).reshape(-1, count).sum(0, dtype=np.float64) @ alpha
    objective = np.square(misfit).sum(dtype=np.float64) / 2 + case.lam * penalty
    return Run("SPORCO", laps.median(), memory, objective, np.count_nonzero(codes) / codes.size)


def call(case: Case, iterations: int, rho: float) -> None:
    """Set up and solve. FFTW remembers its plans from an earlier call."""
    sporco.fft.pyfftw_threads = torch.get_num_threads()
    _solver(ConvBPDNMaskDcpl, np.asarray, case, iterations, rho, None).solve()


def run_on_gpu(case: Case, iterations: int, rho: float, callback: Callable[[Any], None]) -> None:
    """Solve by ``sporco.cupy``, which works on the same stream as torch."""
    from sporco.cupy import np2cp
    from sporco.cupy.admm import cbpdn

    _solver(cbpdn.ConvBPDNMaskDcpl, np2cp, case, iterations, rho, callback).solve()


def _solver(
    kind: Any, placed: Callable, case: Case, iterations: int, rho: float, callback: Callable | None
) -> Any:
    ndim = case.signal.ndim - 2
    options = {
        "MaxMainIter": iterations,
        "rho": rho,
        "AutoRho": {"Enabled": False},
        "FastSolve": True,
        "HighMemSolve": True,
        "Callback": callback,
    }
    if case.alpha is not None:
        alpha = case.alpha.view(1, -1, *[1] * ndim) if case.alpha.ndim == 1 else case.alpha
        options["L1Weight"] = placed(
            alpha.movedim((0, 1), (-2, -1)).unsqueeze(-3).contiguous().numpy()
        )
    widths = [(0, 0)] * 2 + [(case.padding, case.padding)] * ndim
    padded = _layout(np.pad(case.signal.numpy(), widths))
    mask = _layout(np.pad(np.ones(case.signal.shape), widths))
    arrays = placed(_layout(_dictionary(case))), placed(padded), case.lam, placed(mask)
    return kind(*arrays, kind.Options(options), dimK=1, dimN=ndim)


def _dictionary(case: Case) -> np.ndarray:
    """Blurred, and in one array. SPORCO's other origin only shifts the codes."""
    scales = [scale.numpy() for scale in case.filters]
    if case.psf is not None:
        scales = [signal.convolve(scale, case.psf.numpy()[None, None]) for scale in scales]
    box = np.max([scale.shape[2:] for scale in scales], axis=0)
    return np.concatenate(
        [np.pad(x, [(0, 0), (0, 0), *((0, n) for n in box - x.shape[2:])]) for x in scales]
    )


def _layout(array: np.ndarray) -> np.ndarray:
    """From ``(N, C, *size)`` to ``(*size, C, N)``, with no axis for a single channel."""
    array = np.moveaxis(array, (0, 1), (-1, -2))
    return np.ascontiguousarray(array.squeeze(-2) if array.shape[-2] == 1 else array, np.float32)
