"""The ``torch.fft`` back end: any device, dtype and shape."""

import math
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torchcsc.backends.bank import Bank, Codes, Request, Shrinkage, Shrunk, relax, squared_distance
from torchcsc.backends.strided import polyphase_bank
from torchcsc.ops.fourier import invert, multiplicity, spectrum, transform
from torchcsc.ops.gram import FEW_CHANNELS
from torchcsc.ops.scales import stack_scales
from torchcsc.ops.shrinkage import soft_threshold, threshold_gradients
from torchcsc.runtime import has_values, records_gradient

CHUNK_BYTES = 3 * 2**19  # The code maps of one chunk, which then stay in cache between passes.


def correlate(spectra: Tensor, x: Tensor) -> Tensor:
    """``Dᵀx`` on spectra: ``(M, C / groups, *f)`` and ``(B, C, *f)`` to ``(B, M, *f)``."""
    if spectra.shape[1] > FEW_CHANNELS or not x.is_cpu:
        return _mix(spectra.conj(), x)
    # Conjugating the few channels and the result is cheaper than copying the filters.
    total = _mix(spectra, x.conj().resolve_conj())
    return total.conj_physical_() if has_values(total) and not total.requires_grad else total.conj()


def _mix(weights: Tensor, x: Tensor) -> Tensor:
    """``Σ_c weights[m, c] · x[b, c]``, within each group."""
    if (groups := x.shape[1] // weights.shape[1]) > 1:
        return _joined(_mix(_apart(weights, 0, groups), _apart(x, 1, groups)), 1)
    if weights.shape[1] > FEW_CHANNELS:
        return torch.einsum("mc...,bc...->bm...", weights, x)
    total = weights[:, 0] * x[:, :1]
    for channel in range(1, weights.shape[1]):
        total = total + weights[:, channel] * x[:, channel, None]
    return total


def synthesise(spectra: Tensor, x: Tensor, groups: int = 1) -> Tensor:
    """``Dx`` on spectra: ``(M, C / groups, *f)`` and ``(B, M, *f)`` to ``(B, C, *f)``."""
    if groups > 1:
        return _joined(synthesise(_apart(spectra, 0, groups), _apart(x, 1, groups)), 1)
    if spectra.shape[1] > FEW_CHANNELS:
        return torch.einsum("mc...,bm...->bc...", spectra, x)
    return _complex_sum(spectra * x.unsqueeze(2), 1)


def _outer(maps: Tensor, image: Tensor, groups: int = 1) -> Tensor:
    """``Σ_b conj(maps) · image``: ``(B, M, *f)`` and ``(B, C, *f)`` to ``(M, C / groups, *f)``."""
    if groups > 1:
        return _joined(_outer(_apart(maps, 1, groups), _apart(image, 1, groups)), 0)
    if image.shape[1] > FEW_CHANNELS:
        return torch.einsum("bm...,bc...->mc...", maps.conj(), image)
    return _complex_sum(maps.conj().unsqueeze(2) * image.unsqueeze(1), 0)


def _apart(x: Tensor, axis: int, groups: int) -> Tensor:
    """Move the groups from ``axis`` to a new third axis. Like frequencies, they do not mix."""
    return x.unflatten(axis, (groups, -1)).movedim(axis, 2)


def _joined(x: Tensor, axis: int) -> Tensor:
    """Undo ``_apart``."""
    return x.movedim(2, axis).flatten(axis, axis + 1)


def _complex_sum(x: Tensor, axis: int) -> Tensor:
    if x.shape[axis] == 1:
        return x.squeeze(axis)
    if torch.compiler.is_compiling():
        return x.sum(axis)
    return torch.view_as_complex(torch.view_as_real(x).sum(axis))  # twice a complex sum's speed


class _Shrink(torch.autograd.Function):
    """A chunk's step, saving only the codes for backward, or their signs for constant filters."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, Tensor]:
        _, q, spectra, kappa, threshold, ctx.nonnegative, bank = arguments
        codes, synthesis = bank.shrink_chunk(*arguments[:-1])
        kept = codes if ctx.needs_input_grad[2] else codes.sign().to(torch.int8)
        ctx.save_for_backward(kept, q, spectra, kappa, threshold)
        return codes, synthesis

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        grad_codes, grad_synthesis = grads
        kept, q, spectra, kappa, threshold = ctx.saved_tensors
        grid, groups = kept.shape[2:], q.shape[1] // spectra.shape[1]
        weights = multiplicity(q, grid)
        grad_codes = grad_codes + invert(correlate(spectra, grad_synthesis / weights), grid)
        grad_target, grad_threshold = threshold_gradients(
            grad_codes, kept.to(kappa.dtype), threshold, ctx.nonnegative
        )
        target = transform(grad_target, len(grid))
        grad_spectra = grad_kappa = None
        if ctx.needs_input_grad[3]:
            correlation = correlate(spectra, q * weights).resolve_conj()
            product = torch.view_as_real(target) * torch.view_as_real(correlation)
            grad_kappa = product.flatten(2).sum(2).view(*kept.shape[:2], *kappa.shape[2:])
        target = target * kappa
        if ctx.needs_input_grad[2]:
            grad_spectra = _outer(transform(kept, len(grid)), grad_synthesis, groups)
            grad_spectra = grad_spectra + _outer(target, q * weights, groups)
        grad_q = synthesise(spectra, target, groups) * weights
        return grad_target, grad_q, grad_spectra, grad_kappa, grad_threshold, None, None


class FourierBank(Bank):
    """Works through the filters in cache-sized chunks on a CPU, and all at once elsewhere."""

    name = "fft"

    @classmethod
    def working_maps(cls, request: Request) -> float:
        batch, filters, channels = request.sizes()
        spectra = channels * (3 if request.is_learning() else 1)
        if request.signal.is_cpu:
            return filters * spectra
        # A device holds the conjugate spectra too, and temporaries for all filters at once.
        return filters * (spectra + channels + batch * (5 + min(channels, FEW_CHANNELS)))

    @classmethod
    def build(cls, request: Request) -> Bank:
        return polyphase_bank(cls, request)

    def __init__(self, request: Request) -> None:
        scales, like = request.scales, request.signal
        self.grid, self.groups = tuple(like.shape[2:]), request.geometry.groups
        self.lean, on_cpu = request.eager, request.eager and like.is_cpu
        self.in_place = on_cpu and not (request.recording or request.has_prox)
        if on_cpu and self.groups == 1:
            map_bytes = max(len(like), 1) * math.prod(self.grid) * like.element_size()
            least = 1 if like.shape[1] <= FEW_CHANNELS else like.shape[1]
            size = max(CHUNK_BYTES // map_bytes, least)
            chunks = [chunk for scale in scales for chunk in scale.split(size)]
        else:
            chunks = [stack_scales(scales)]
        self.spectra = [spectrum(chunk, self.grid) for chunk in chunks]
        self.sizes = [len(chunk) for chunk in chunks]
        self.conjugates = None if like.is_cpu else self.spectra[0].conj().resolve_conj()

    def split(self, codes: Tensor) -> Codes:
        return (codes,) if self.in_place else codes.split(self.sizes, dim=1)

    def shrink(
        self, codes: Codes, p: Codes, q: Tensor, shrinkage: Shrinkage, measure: bool
    ) -> Shrunk:
        q = transform(q, len(self.grid))
        if self.in_place:
            return self._overwrite(codes, p, q, shrinkage, measure)
        if shrinkage.prox is not None:
            return self._all_at_once(codes, p, q, shrinkage, measure)
        new_codes, new_p, movement, synthesis = [], [], [], None
        for old, spectra, kappa, threshold in self._chunks(p, shrinkage):
            operands = (old, q, spectra, kappa, threshold)
            if self.lean and records_gradient(*operands):
                new, part = _Shrink.apply(*operands, shrinkage.nonnegative, self)
            else:
                new, part = self.shrink_chunk(*operands, shrinkage.nonnegative)
            synthesis = part if synthesis is None else synthesis + part
            new_codes.append(new)
            new_p.append(relax(old, new, shrinkage.relaxation))
            if measure:
                movement.append(squared_distance(new, old))
        assert synthesis is not None
        moved = torch.cat(movement, dim=1) if measure else None
        return Shrunk(tuple(new_codes), tuple(new_p), invert(synthesis, self.grid), moved)

    def analyse(self, image: Tensor, filters: int) -> Tensor:
        image = transform(image, len(self.grid))
        return torch.cat([invert(correlate(x, image), self.grid) for x in self.spectra], dim=1)

    def synthesise(self, codes: Tensor, like: Tensor) -> Tensor:
        pairs = zip(self.spectra, codes.split(self.sizes, dim=1), strict=True)
        parts = (synthesise(x, transform(maps, len(self.grid)), self.groups) for x, maps in pairs)
        return invert(reduce(torch.add, parts), self.grid)

    def shrink_chunk(
        self,
        p: Tensor,
        q: Tensor,
        spectra: Tensor,
        kappa: Tensor,
        threshold: Tensor,
        nonnegative: bool,
    ) -> tuple[Tensor, Tensor]:
        """Return the codes and the synthesis of a chunk. ``q`` and the synthesis are spectra."""
        codes = soft_threshold(self._target(p, q, spectra, kappa), threshold, nonnegative)
        return codes, synthesise(spectra, transform(codes, len(self.grid)), self.groups)

    def _target(self, p: Tensor, q: Tensor, spectra: Tensor, kappa: Tensor) -> Tensor:
        """Return ``p + kappa · Dᵀq``."""
        if self.conjugates is None:
            return torch.addcmul(p, kappa, invert(correlate(spectra, q), self.grid))
        # On a device, conjugating and the FFT's 1/N would each be a pass over all maps.
        correlation = invert(_mix(self.conjugates, q), self.grid, scaled=False)
        return torch.addcmul(p, kappa, correlation, value=1 / math.prod(self.grid))

    def _all_at_once(
        self, codes: Codes, p: Codes, q: Tensor, shrinkage: Shrinkage, measure: bool
    ) -> Shrunk:
        old = self.join(p)
        chunks = self._chunks(p, shrinkage)
        targets = tuple([self._target(x, q, spectra, kappa) for x, spectra, kappa, _ in chunks])
        new = shrinkage.apply(self.join(targets), self.join(codes))
        return Shrunk(
            self.split(new),
            self.split(relax(old, new, shrinkage.relaxation)),
            self.synthesise(new, q),
            squared_distance(new, old) if measure else None,
        )

    def _overwrite(
        self, codes: Codes, p: Codes, q: Tensor, shrinkage: Shrinkage, measure: bool
    ) -> Shrunk:
        """Shrink in place, since allocating temporaries costs as much as the FFTs."""
        movement, synthesis = [], torch.zeros_like(q)
        chunks = self._chunks(p[0].split(self.sizes, 1), shrinkage)
        stores = codes[0].split(self.sizes, 1)
        for new, (old, spectra, kappa, threshold) in zip(stores, chunks, strict=True):
            target = invert(correlate(spectra, q), self.grid)
            torch.addcmul(old, kappa, target, out=target)
            before = old.clone() if measure and p[0] is codes[0] else old
            torch.clamp(target, None if shrinkage.nonnegative else -threshold, threshold, out=new)
            torch.sub(target, new, out=new)
            if measure:
                movement.append(squared_distance(new, before))
            if p[0] is not codes[0]:
                old.lerp_(new, shrinkage.relaxation)
            if len(spectra) == 1:
                synthesis.addcmul_(spectra, transform(new, len(self.grid)))
            else:
                synthesis += synthesise(spectra, transform(new, len(self.grid)), self.groups)
        moved = torch.cat(movement, dim=1) if measure else None
        return Shrunk(codes, p, invert(synthesis, self.grid), moved)

    def _chunks(self, p: Codes, shrinkage: Shrinkage) -> list[tuple[Tensor, ...]]:
        kappas, thresholds = (
            x.split(self.sizes, 1) for x in (shrinkage.kappa, shrinkage.threshold)
        )
        return list(zip(p, self.spectra, kappas, thresholds, strict=True))
