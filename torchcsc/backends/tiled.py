"""The compiled CPU back end: float32 only."""

from collections.abc import Iterator
from functools import cached_property
from itertools import groupby

import torch
from torch import Tensor

from torchcsc import kernel
from torchcsc.backends.bank import Bank, Codes, Request, Shrinkage, Shrunk, relax
from torchcsc.backends.fourier import FourierBank, synthesise
from torchcsc.backends.strided import polyphase_bank
from torchcsc.ops.fourier import invert, multiplicity, power, transform
from torchcsc.ops.gram import FEW_CHANNELS
from torchcsc.ops.scales import Scales, widest


def fits_tile(scale: Tensor, like: Tensor) -> bool:
    return kernel.fits(scale.shape[2:], scale.shape[1], like.shape[2:])


def kernel_obstacle(request: Request) -> str | None:
    """Return why no part of the compiled kernel can take the request's tensors, or None."""
    signal = request.signal
    if not signal.is_cpu or signal.dtype != torch.float32:
        return f"it needs float32 on the CPU, got {signal.dtype} on {signal.device}"
    return None if request.eager else "it cannot be compiled, traced or transformed"


class TiledBank(Bank):
    """Sends the filters that fit in a tile to the kernel, and wider ones to ``torch.fft``.

    Both keep their maps in a form of their own, and ``flush`` brings the tensors up to date.
    """

    name, compiled = "kernel", True
    in_place = True

    @classmethod
    def obstacle(cls, request: Request) -> str | None:
        if request.has_prox:
            return "it has the ℓ1 penalty alone"
        if obstacle := kernel_obstacle(request):
            return obstacle
        if len(request.signal) == 0:
            return "the batch is empty"
        if not _fitting(request)[0]:
            return f"it does not cover filters of shape {[tuple(x.shape) for x in request.scales]}"
        return None

    @classmethod
    def suits(cls, request: Request) -> bool:
        # The kernel has no groups, so they cost quadratically.
        if request.geometry.groups > FEW_CHANNELS:
            return False
        scales, grid = _fitting(request)
        sizes = widest(scales), sum(map(len, scales)), scales[0].shape[1], grid
        return kernel.pays(*sizes) and kernel.build.ready()

    @classmethod
    def working_maps(cls, request: Request) -> float:
        """The filters that do not fit in a tile are held as spectra. Threshold maps are copied."""
        _, filters, channels = request.sizes()
        wide = filters - sum(map(len, _fitting(request)[0]))
        copied = len(request.signal) * filters if request.has_threshold_maps else 0
        return wide * channels * (3 if request.is_learning() else 1) + copied

    @classmethod
    def build(cls, request: Request) -> Bank:
        if reason := kernel.unavailable():
            raise ValueError(f"backend='kernel' cannot run: {reason}; use 'auto' or 'fft'")
        return polyphase_bank(RecordingTiledBank if request.recording else cls, request)

    def __init__(self, request: Request) -> None:
        like = request.signal
        self.parts: list[tuple[slice, _KernelPart | _FourierPart]] = [
            (span, (_KernelPart if fits else _FourierPart)(tuple(x.detach() for x in run), like))
            for span, run, fits in _runs(request)
        ]

    def shrink(
        self, codes: Codes, p: Codes, q: Tensor, shrinkage: Shrinkage, measure: bool
    ) -> Shrunk:
        syntheses, movements = [], []
        for span, part in self.parts:
            maps = codes[0][:, span]
            held = maps if p[0] is codes[0] else p[0][:, span]
            synthesis, movement = part.shrink(maps, held, q, _sliced(shrinkage, span), measure)
            syntheses.append(synthesis)
            if movement is not None:
                movements.append(movement)
        for synthesis in syntheses[1:]:
            syntheses[0] += synthesis
        moved = torch.cat(movements, dim=1) if measure else None
        return Shrunk(codes, p, syntheses[0], moved)

    def zeros(self, like: Tensor, filters: int) -> Codes:
        for _, part in self.parts:
            if isinstance(part, _KernelPart):
                part.is_zero = True
        return super().zeros(like, filters)

    def flush(self) -> None:
        for _, part in self.parts:
            part.flush()

    def release(self) -> None:
        for _, part in self.parts:
            part.release()


class RecordingTiledBank(Bank):
    """Divides the filters as ``TiledBank`` does, for steps that autograd records."""

    name, compiled = "kernel", True

    def __init__(self, request: Request) -> None:
        self.sizes: list[int] = []
        # The filters of each part, its pieces of the codes, and what shrinks them.
        self.parts: list[tuple[slice, slice, kernel.DifferentiableFilters | FourierBank]] = []
        for span, run, fits in _runs(request):
            first = len(self.sizes)
            part: kernel.DifferentiableFilters | FourierBank
            if fits:
                part = kernel.DifferentiableFilters(run, request.signal.shape[2:])
                self.sizes.append(span.stop - span.start)
            else:
                part = FourierBank(Request(run, request.signal, recording=True))
                self.sizes += part.sizes
            self.parts.append((span, slice(first, len(self.sizes)), part))

    def split(self, codes: Tensor) -> Codes:
        return codes.split(self.sizes, dim=1)

    def shrink(
        self, codes: Codes, p: Codes, q: Tensor, shrinkage: Shrinkage, measure: bool
    ) -> Shrunk:
        results = []
        for span, pieces, part in self.parts:
            share = _sliced(shrinkage, span)
            if isinstance(part, FourierBank):
                results.append(part.shrink(codes[pieces], p[pieces], q, share, measure))
                continue
            (old,), (kappa, threshold) = p[pieces], share.for_kernel(q)
            new, synthesis, movement = part.shrink(old, q, kappa, threshold, share.nonnegative)
            relaxed = relax(old, new, share.relaxation)
            results.append(Shrunk((new,), (relaxed,), synthesis, movement))
        new_codes, new_p, syntheses, movements = zip(*results, strict=True)
        moved = torch.cat(movements, dim=1) if measure else None
        return Shrunk(sum(new_codes, ()), sum(new_p, ()), sum(syntheses[1:], syntheses[0]), moved)


def _fitting(request: Request) -> tuple[Scales, tuple[int, ...]]:
    """Return the scales that fit in a tile, as the kernel gets them, and the grid of the codes."""
    plain = request.polyphase()
    scales = tuple(scale for _, run, fits in _runs(plain) if fits for scale in run)
    return scales, tuple(plain.signal.shape[2:])


def _runs(request: Request) -> Iterator[tuple[slice, Scales, bool]]:
    """Yield each run of scales that all fit in a tile or all do not: its span, scales and fit."""
    first, scales = 0, map(request.geometry.ungrouped, request.scales)
    for fits, group in groupby(scales, lambda scale: fits_tile(scale, request.signal)):
        run = tuple(group)
        span = slice(first, first + sum(len(scale) for scale in run))
        first = span.stop
        yield span, run, fits


def _sliced(shrinkage: Shrinkage, span: slice) -> Shrinkage:
    return shrinkage._replace(
        kappa=shrinkage.kappa[:, span], threshold=shrinkage.threshold[:, span]
    )


class _KernelPart:
    """The filters that fit in a tile, and so go to the compiled kernel."""

    def __init__(self, scales: Scales, like: Tensor) -> None:
        self.filters = kernel.TiledFilters(scales, like.shape[2:])
        self.flush, self.release = self.filters.flush, self.filters.release
        self.is_zero = False  # whether the next step starts from maps that ``zeros`` has made

    def shrink(
        self, codes: Tensor, p: Tensor, q: Tensor, shrinkage: Shrinkage, measure: bool
    ) -> tuple[Tensor, Tensor | None]:
        kappa, threshold = shrinkage.for_kernel(q)
        relaxation, nonnegative = shrinkage.relaxation, shrinkage.nonnegative
        zero, self.is_zero = self.is_zero, False
        return self.filters.shrink(
            codes, p, q, kappa, threshold, relaxation, nonnegative, defer=True, from_zero=zero
        )


class _FourierPart:
    """The wider filters. If they are unpenalised, as is usual, their maps are kept as spectra."""

    def __init__(self, scales: Scales, like: Tensor) -> None:
        self.bank = FourierBank(Request(scales, like))
        self.grid = like.shape[2:]
        self.tensors: tuple[Tensor, ...] = ()  # the codes and ``p``, while they lag behind
        self.spectra: tuple[Tensor, ...] = ()  # of what they should hold

    def shrink(
        self, codes: Tensor, p: Tensor, q: Tensor, shrinkage: Shrinkage, measure: bool
    ) -> tuple[Tensor, Tensor | None]:
        if shrinkage.nonnegative or shrinkage.threshold.any() or len(self.bank.spectra) > 1:
            self.flush()
            return self.bank.shrink((codes,), (p,), q, shrinkage, measure)[2:]
        filters = self.bank.spectra[0]
        old = self.spectra[1] if self.spectra else transform(p, len(self.grid))
        q = transform(q, len(self.grid))
        step = synthesise(self.adjoint, q)
        torch.view_as_real(step).mul_(shrinkage.kappa.unsqueeze(-1))
        new = old + step
        self.tensors = (codes, p)
        self.spectra = (new, old.add_(step, alpha=shrinkage.relaxation))
        movement = None
        if measure:  # by Parseval's theorem
            movement = (power(step) * multiplicity(step, self.grid)).flatten(2).sum(2)
        return invert(synthesise(filters, new), self.grid), movement

    def flush(self) -> None:
        for tensor, spectrum in zip(self.tensors, self.spectra, strict=True):
            tensor.copy_(invert(spectrum, self.grid))
        self.tensors = self.spectra = ()

    release = flush

    @cached_property
    def adjoint(self) -> Tensor:
        return self.bank.spectra[0].transpose(0, 1).conj().resolve_conj()
