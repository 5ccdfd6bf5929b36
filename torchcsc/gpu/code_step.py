"""The three passes of the code step that lie between its FFTs."""

import math

import torch
from torch import Tensor

from torchcsc.gpu.launch import launch, operator

FREQUENCIES, CODES = 256, 1024  # for each program
TERMS = 4  # of a sum, which a program loads at once


def correlate(spectra: Tensor, x: Tensor) -> Tensor:
    """``Dᵀx`` on spectra: ``(M, C / groups, *f)`` and ``(B, C, *f)`` to ``(B, M, *f)``."""
    return _apply(spectra, x, x.shape[1] // spectra.shape[1], True)


def synthesise(spectra: Tensor, x: Tensor, groups: int) -> Tensor:
    """``Dx`` on spectra: ``(M, C / groups, *f)`` and ``(B, M, *f)`` to ``(B, C, *f)``."""
    return _apply(spectra, x, groups, False)


def shrink(
    p: Tensor,
    correlation: Tensor,
    kappa: Tensor,
    threshold: Tensor,
    relaxation: float,
    nonnegative: bool,
    measure: bool,
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return ``y = soft(p + kappa · correlation, threshold)``, and what follows from it.

    That is ``p`` after it has moved toward ``y`` by ``relaxation``, and with ``measure`` the
    sum of ``(y − p)²`` over each map.
    """
    codes, relaxed, sums = _shrink_maps(
        p, correlation, kappa, threshold, relaxation, nonnegative, measure
    )
    return codes, codes if relaxation == 1 else relaxed, sums.sum(2) if measure else None


def _apply(spectra: Tensor, x: Tensor, groups: int, adjoint: bool) -> Tensor:
    pairs = (torch.view_as_real(x.resolve_conj()) for x in (spectra, x))
    return torch.view_as_complex(_multiply_spectra(*pairs, groups, adjoint))


def _new_spectra(spectra: Tensor, x: Tensor, groups: int, adjoint: bool) -> Tensor:
    return x.new_empty(len(x), len(spectra) if adjoint else groups * spectra.shape[1], *x.shape[2:])


@operator(_new_spectra)
def _multiply_spectra(spectra: Tensor, x: Tensor, groups: int, adjoint: bool) -> Tensor:
    """The last axis of each tensor holds the real and the imaginary part."""
    out, frequencies = _new_spectra(spectra, x, groups, adjoint), math.prod(x.shape[2:-1])
    launch(
        "multiply_spectra",
        len(out) * out.shape[1] * math.ceil(frequencies / FREQUENCIES),
        *(spectra.contiguous(), x.contiguous(), out, len(x), groups, frequencies),
        FILTERS=len(spectra) // groups,
        CHANNELS=spectra.shape[1],
        ADJOINT=adjoint,
        TERMS=TERMS if x.shape[1] >= TERMS * groups else 1,
        BLOCK=FREQUENCIES,
    )
    return out


def _new_maps(
    p: Tensor,
    correlation: Tensor,
    kappa: Tensor,
    threshold: Tensor,
    relaxation: float,
    nonnegative: bool,
    measure: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    shape, blocks = p.shape, (math.prod(p.shape[2:]) + CODES - 1) // CODES
    relaxed = p.new_empty(0 if relaxation == 1 else shape)
    return p.new_empty(shape), relaxed, p.new_empty(*shape[:2], blocks if measure else 0)


@operator(_new_maps)
def _shrink_maps(
    p: Tensor,
    correlation: Tensor,
    kappa: Tensor,
    threshold: Tensor,
    relaxation: float,
    nonnegative: bool,
    measure: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    results = _new_maps(p, correlation, kappa, threshold, relaxation, nonnegative, measure)
    (batch, filters), size = p.shape[:2], math.prod(p.shape[2:])
    varies = math.prod(threshold.shape[2:]) > 1
    if varies:
        threshold = threshold.expand(-1, -1, *p.shape[2:]).flatten(2).contiguous()
    kappa, threshold = (x.flatten(2).expand(batch, filters, -1) for x in (kappa, threshold))
    launch(
        "shrink_maps",
        batch * filters * math.ceil(size / CODES),
        *(p.contiguous(), correlation.contiguous(), kappa, threshold, *results),
        *(filters, size, *kappa.stride()[:2], *threshold.stride()[:2]),
        RELAXATION=relaxation,
        NONNEGATIVE=nonnegative,
        VARIES=varies,
        MEASURE=measure,
        BLOCK=CODES,
    )
    return results
