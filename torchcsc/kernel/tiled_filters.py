"""The fused step, from tensors to the compiled kernel and back."""

import math
import threading
import weakref
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchcsc.kernel.abi import Maps, Pullback, Step
from torchcsc.kernel.build import library
from torchcsc.kernel.layout import pack
from torchcsc.ops.scales import stack_scales


class TiledFilters:
    """A dictionary prepared for one solve on one circular grid.

    The instance reads the codes and the anchor once, and from then on works on a copy without the
    zeros. It copies threshold maps once too. So nothing else may write to these between calls.
    Other tensors start it afresh.

    Args:
        scales: float32 CPU filters, each ``(m_i, C, *kernel_i)`` with its origin at ``k // 2``.
        grid: the size of the coefficient maps, in one to three dimensions.
    """

    def __init__(self, scales: Sequence[Tensor], grid: Sequence[int]) -> None:
        self.grid = tuple(grid)
        if not scales or not 1 <= len(self.grid) <= 3 or min(self.grid) < 1:
            raise ValueError(
                f"expected filters and a grid of 1 to 3 positive sizes, "
                f"got {len(scales)} scales and the grid {self.grid}"
            )
        for scale in scales:
            if scale.ndim != len(self.grid) + 2 or not scale.numel():
                raise ValueError(f"filters of shape {tuple(scale.shape)} do not suit {self.grid}")
            _check("filters", scale, (len(scale), scales[0].shape[1], *scale.shape[2:]))
        weights = stack_scales([scale.detach() for scale in scales])
        self.filters, self.channels, *self.kernel = weights.shape
        shape, weights = pack(weights, self.grid)
        self._taps = weights.shape[2]
        self._library = library()
        self._plan = self._library.csc_create(shape, weights.data_ptr())
        if not self._plan:
            raise MemoryError("not enough memory for the filters' spectra")
        # The plan is not destroyed at exit, when a daemon thread may still be inside the kernel.
        weakref.finalize(self, self._library.csc_destroy, self._plan).atexit = False
        self._lock = threading.RLock()
        # These references keep other tensors from reusing the addresses that identify them.
        self._known: tuple[Tensor, ...] = ()
        self._known_thresholds: tuple[Tensor, ...] = ()
        self._pending = False

    def __reduce__(self) -> str:
        raise TypeError("TiledFilters holds native memory and cannot be copied or pickled")

    def shrink(
        self,
        codes: Tensor,
        anchor: Tensor,
        pull: Tensor,
        gain: Tensor,
        threshold: Tensor,
        relaxation: float,
        nonnegative: bool,
        defer: bool = False,
        from_zero: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """Set ``codes`` to ``y = soft(anchor + gain · Dᵀpull, threshold)`` and relax ``anchor``.

        ``anchor`` becomes ``anchor + relaxation · (y − anchor)``, or zero where the code is zero
        and that is below 1e-5 of the threshold.

        Args:
            codes: ``(B, M, *grid)``, contiguous within a sample; written in place.
            anchor: likewise. It may be ``codes`` itself when ``relaxation`` is 1.
            pull: ``(B, C, *grid)``.
            gain: ``(B, M)``.
            threshold: ``(B, M)``, or maps ``(B, M, *grid)``; not negative.
            relaxation: the step of the anchor toward the codes.
            nonnegative: whether negative codes are set to zero.
            defer: leave both tensors out of date until ``flush``. Writing their scattered
                non-zeros takes as long as the step itself.
            from_zero: both tensors hold only zeros, and so need not be read.

        Returns:
            ``Dy`` as ``(B, C, *grid)``, and the sum of ``(y − anchor)²`` over the grid, with the
            anchor that came in, as ``(B, M)``.
        """
        batch = len(codes)
        for name, maps in (("codes", codes), ("anchor", anchor)):
            _check(name, maps, (batch, self.filters, *self.grid))
            overlapping = batch > 1 and maps.stride(0) < maps[0].numel()
            if overlapping or not maps[:1].is_contiguous():
                raise ValueError(f"{name} must be contiguous in each sample, got {maps.stride()}")
        _check("pull", pull, (batch, self.channels, *self.grid))
        _check("gain", gain, (batch, self.filters))
        has_maps = threshold.ndim > 2
        _check("threshold", threshold, codes.shape if has_maps else gain.shape)
        if batch and relaxation != 1 and codes.data_ptr() == anchor.data_ptr():
            raise ValueError(f"anchor may be codes only at relaxation 1, got {relaxation}")

        pull, gain = pull.contiguous(), gain.contiguous()
        threshold = threshold if has_maps else threshold.contiguous()
        synthesis, change = pull.new_empty(pull.shape), gain.new_empty(gain.shape)
        tensors = pull, gain, None if has_maps else threshold, synthesis, change
        addresses = (None if tensor is None else tensor.data_ptr() for tensor in tensors)
        step = Step(*addresses, relaxation=relaxation, nonnegative=bool(nonnegative))
        with self._lock:
            if _places(self._known) != _places((codes, anchor)):
                self.release()
                start = (None, None) if from_zero else (_maps(codes), _maps(anchor))
                self._call(self._library.csc_read, batch, *start)
                self._known = (codes.detach(), anchor.detach())
            if has_maps and _places(self._known_thresholds) != _places((threshold,)):
                dense = threshold if threshold[:1].is_contiguous() else threshold.contiguous()
                self._call(self._library.csc_read_thresholds, _maps(dense))
                self._known_thresholds = (threshold.detach(),)
            self._pending = True
            self._call(self._library.csc_advance, step)
            if not defer:
                self.flush()
        return synthesis, change

    def flush(self) -> None:
        """Bring the codes and the anchor up to date after deferred steps."""
        with self._lock:
            if self._pending:
                self._call(self._library.csc_write, *map(_maps, self._known))
                self._pending = False

    def release(self) -> None:
        """Flush, and read the codes and the anchor again at the next step."""
        with self._lock:
            self.flush()
            self._known = ()

    def gradients(
        self,
        codes: Tensor,
        pull: Tensor,
        gain: Tensor,
        threshold: Tensor,
        grad_codes: Tensor,
        grad_synthesis: Tensor,
        nonnegative: bool,
        for_filters: bool,
    ) -> tuple[Tensor | None, ...]:
        """Return the gradients of a step's anchor, pull, gain, threshold and stacked filters.

        ``codes`` is the step's result. Unless ``for_filters`` is set, their signs are enough.
        """
        maps, image = ((len(codes), n, *self.grid) for n in (self.filters, self.channels))
        has_maps = threshold.ndim > 2
        given = {
            "codes": (codes, maps),
            "pull": (pull, image),
            "gain": (gain, maps[:2]),
            "threshold": (threshold, maps if has_maps else maps[:2]),
            "grad_codes": (grad_codes, maps),
            "grad_synthesis": (grad_synthesis, image),
        }
        for name, (tensor, shape) in given.items():
            _check(name, tensor, shape)
        inputs = [tensor.resolve_neg().contiguous() for tensor, _ in given.values()]
        outputs = [codes.new_empty(maps), *map(codes.new_zeros, (image, maps[:2], maps[:2]))]
        taps = codes.new_zeros(self.filters, self.channels, self._taps)
        pullback = Pullback(
            *(tensor.data_ptr() for tensor in inputs + outputs),
            grad_weights=taps.data_ptr() if for_filters else None,
            batch=len(codes),
            nonnegative=bool(nonnegative),
            threshold_maps=has_maps,
        )
        self._call(self._library.csc_pull_back, pullback)
        if has_maps:  # The kernel has summed this gradient over each map.
            outputs[3] = -outputs[0] * codes.sign()
        taps = taps[..., : math.prod(self.kernel)].unflatten(2, self.kernel)
        return *outputs, taps if for_filters else None

    def _call(self, function: Callable[..., bool], *arguments: object) -> None:
        if not function(self._plan, *arguments, torch.get_num_threads()):
            self._known, self._known_thresholds, self._pending = (), (), False
            raise MemoryError("not enough memory for the kernel's workspace")


def _maps(tensor: Tensor) -> Maps:
    return Maps(tensor.data_ptr(), tensor.stride(0))


def _places(tensors: Sequence[Tensor]) -> list[tuple[int, int, int]]:
    return [(tensor.data_ptr(), len(tensor), tensor.stride(0)) for tensor in tensors]


def _check(name: str, tensor: Tensor, shape: tuple[int, ...]) -> None:
    if tensor.shape != shape or tensor.dtype != torch.float32 or not tensor.is_cpu:
        raise ValueError(
            f"{name} must be float32 of shape {shape} on the CPU, "
            f"got {tensor.dtype} of shape {tuple(tensor.shape)} on {tensor.device}"
        )
