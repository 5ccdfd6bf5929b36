"""From the sparse codes of a recording to a list of events."""

import math
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchcsc import checks
from torchcsc.dictionary import Dictionary, DictionaryLike
from torchcsc.layer import MaskedCSC
from torchcsc.learning import robust
from torchcsc.learning.examples import with_mask
from torchcsc.ops.scales import stack_scales

CHUNK_VALUES = 2**19  # One chunk has about this many codes and samples together.
MARGIN = 4  # A chunk is coded with this many filter widths of its neighbours.
SAMPLE_LENGTH = 32  # λ is chosen from pieces that are this many filters long.
SAME_EVENT = 0.5  # Two codes whose waveforms correlate more than this belong to one event.
ADJACENT = 2  # So near to each other, codes of one filter are an event between two samples.


class Events(NamedTuple):
    """Events in order of time. Each attribute has the shape ``(events,)``, and is on the CPU.

    Attributes:
        time: The index of the sample at which the event's waveform is largest.
        atom: The index of its filter in the dictionary.
        amplitude: The factor on that filter, without the shrinkage that λ causes.
    """

    time: Tensor
    atom: Tensor
    amplitude: Tensor


@torch.no_grad()
def find_events(
    signal: Any,
    dictionary: DictionaryLike,
    mask: Any = None,
    *,
    lam: float | str = "auto",
    nonnegative: bool = False,
    separation: int = 0,
    iterations: int = 100,
) -> Events:
    """Code a recording in a dictionary, and turn the codes into events.

    One occurrence of a waveform often has codes at neighbouring times and in similar filters.
    They are merged into the largest. The recording is coded in overlapping chunks on the
    dictionary's device, so that the memory grows only with the number of codes that are not zero.

    Args:
        signal: A tensor or an array ``(channels, length)``, which may be memory-mapped.
        dictionary: Filters ``(M, channels, width)``. Unpenalised ones give no events.
        mask: Weights that broadcast to the signal, with 0 where it is missing, as is NaN
            or a masked sample of a masked array.
        lam: The weight of sparsity. For filters of unit norm, events of a smaller amplitude are not
            found. ``"auto"`` chooses it and resists artefacts, as in ``learn_dictionary``.
        nonnegative: Constrain the codes to be non-negative.
        separation: Also merge events of any filters that are less than this many samples apart.
        iterations: ADMM iterations for each chunk.

    Example:
        >>> waveform = torch.tensor([1.0, 3.0, -2.0, 1.0, -1.0]) / 4
        >>> signal = torch.zeros(1, 100)
        >>> signal[0, 20:25], signal[0, 70:75] = 2 * waveform, 3 * waveform
        >>> events = find_events(signal, waveform.view(1, 1, 5), lam=0.5)
        >>> events.time, events.amplitude.round(decimals=2)
        (tensor([21, 71]), tensor([2., 3.]))
    """
    if not isinstance(dictionary, Dictionary):
        dictionary = Dictionary(dictionary)
    filters = checks.as_tensor("dictionary", stack_scales(dictionary.filters)).float()
    if filters.ndim != 3:
        raise ValueError(f"events need filters (M, channels, width), got {tuple(filters.shape)}")
    checks.integer("separation", separation, 0)
    recording = _Recording(signal, mask)
    penalised = dictionary.alpha > 0
    if not penalised.any():
        raise ValueError("the dictionary has no filter with events: its alpha is 0 for all")

    widths = [scale.shape[-1] for scale in dictionary.filters for _ in scale]
    width, given_lam = max(compress(widths, penalised.tolist())), robust.checked_lam(lam)
    norm = float(filters[penalised].flatten(1).norm(dim=1).max())
    sample = recording.sample(SAMPLE_LENGTH * width)
    if given_lam is None:
        # The signal is coded in units of the λ for filters of unit norm. Noise alone hardly ever
        # passes the universal threshold (Donoho and Johnstone, 1994).
        universal = math.sqrt(2 * math.log(max(len(filters) * recording.length, 10**4)))
        unit = robust.automatic_lam(*sample, width, universal).quiet
        lam = unit * norm
    else:
        lam, unit = given_lam, given_lam or 1.0
    if penalised.all():
        robust.warn_of_baseline(*sample, width, lam / norm)
    layer = MaskedCSC(
        dictionary,
        lam / unit,
        iterations=iterations,
        nonnegative=nonnegative,
        dtype=torch.float32,
        fidelity=robust.Huber() if given_lam is None else "l2",
    )
    position, atom, code = _nonzero_codes(layer, recording, unit, penalised)
    thresholds = lam * dictionary.alpha.cpu().double()
    events = _merged(position, atom, unit * code, filters.cpu().double(), thresholds, separation)
    inside = (events.time >= 0) & (events.time < recording.length)
    return Events(*(column[inside] for column in events))


class _Recording:
    """A signal ``(channels, length)`` and its mask, of which only pieces are ever copied."""

    def __init__(self, signal: Any, mask: Any) -> None:
        self.signal = signal if isinstance(signal, Tensor) else np.asanyarray(signal)
        shape = tuple(self.signal.shape)
        if len(shape) != 2 or 0 in shape:
            raise ValueError(f"signal must have the shape (channels, length), got {shape}")
        self.channels, self.length = shape
        self.mask = None
        if mask is not None:
            mask = mask if isinstance(mask, Tensor) else np.asarray(mask)
            if not checks.broadcasts(tuple(mask.shape), shape):
                raise ValueError(
                    f"mask has shape {tuple(mask.shape)}, which does not broadcast to {shape}"
                )
            is_tensor = isinstance(mask, Tensor)
            self.mask = mask.expand(shape) if is_tensor else np.broadcast_to(mask, shape)

    def piece(self, first: int, last: int) -> Tensor:
        """Return the samples from ``first`` up to ``last`` and their mask: ``(2, C, length)``."""
        mask = None if self.mask is None else self.mask[:, first:last]
        return with_mask("signal", self.signal[:, first:last], mask)

    def sample(self, length: int) -> tuple[Tensor, Tensor]:
        """Return evenly spaced pieces ``(B, C, length)``, or the whole signal, and their mask."""
        length = min(length, self.length)
        count = min(robust.crops_needed(self.channels * length), math.ceil(self.length / length))
        firsts = np.linspace(0, self.length - length, count).astype(int).tolist()
        pieces = torch.stack([self.piece(first, first + length) for first in firsts])
        return pieces[:, 0], pieces[:, 1]


def _nonzero_codes(
    layer: MaskedCSC, recording: _Recording, unit: float, penalised: Tensor
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the position, the filter and the value of each penalised code that is not zero.

    Each chunk is divided by ``unit``. Codes just outside the recording are included, since their
    waveforms reach into it.
    """
    count, _, width = layer.dictionary.shape
    margin = layer.padding = MARGIN * width
    chunk = max(CHUNK_VALUES // (count + recording.channels), 4 * margin)
    found = []
    for first in range(0, recording.length, chunk):
        last, begin = first + chunk, max(first - margin, 0)
        samples, mask = recording.piece(begin, last + margin).to(layer.dictionary.device)
        # The layer squares the mask for the squared error only.
        weight = mask if layer.fidelity == "l2" else mask.square()
        codes = layer.solve(samples / unit, None if (mask == 1).all() else weight).codes
        index, atom = (codes.T * penalised).nonzero(as_tuple=True)
        position = index + begin - margin
        lowest = first if first > 0 else -width
        highest = last if last < recording.length else recording.length + width
        own = (position >= lowest) & (position < highest)
        found.append((position[own], atom[own], codes[atom, index][own]))
    positions, atoms, values = (torch.cat(x).cpu().numpy() for x in zip(*found, strict=True))
    return positions, atoms, values.astype(np.float64)


def _merged(
    position: np.ndarray,
    atom: np.ndarray,
    code: np.ndarray,
    filters: Tensor,
    thresholds: Tensor,
    separation: int,
) -> Events:
    """Merge codes, which are sorted by position, into events, starting from the largest.

    At the optimum, an active filter's correlation with the residual is its threshold. Adding that
    to its correlations with the merged waveforms gives its least-squares amplitude.
    """
    width = filters.shape[-1]
    # inner[m, n, width + lag] is the inner product of filter m with filter n delayed by lag.
    inner = functional.conv1d(filters, filters, padding=width).numpy()
    norms = filters.flatten(1).norm(dim=1).numpy()
    time = position + (filters.square().sum(1).argmax(1) - width // 2).numpy()[atom]
    firsts = np.searchsorted(position, position - width - separation)
    lasts = np.searchsorted(position, position + width + separation)
    free = np.ones(len(code), dtype=bool)
    leaders, amplitudes = [], []
    for leader in np.argsort(-np.abs(code) * norms[atom], kind="stable"):
        if not free[leader]:
            continue
        near, own = slice(firsts[leader], lasts[leader]), atom[leader]
        lags = np.clip(position[near] - position[leader], -width, width)
        products = inner[own, atom[near], width + lags]
        cosines = np.sign(code[leader] * code[near]) * products / (norms[own] * norms[atom[near]])
        # A second copy of the waveform stays apart if merging it would lose more than λ.
        lost = np.abs(code[near]) * norms[own] ** 2 * np.sqrt((1 - cosines**2).clip(0))
        is_copy = (atom[near] == own) & (abs(lags) > ADJACENT) & (lost > float(thresholds[own]))
        same = (cosines > SAME_EVENT) & ~is_copy
        members = free[near] & (same | (abs(time[near] - time[leader]) < separation))
        free[near] &= ~members
        shrinkage = np.sign(code[leader]) * float(thresholds[own])
        leaders.append(leader)
        amplitudes.append((products[members] @ code[near][members] + shrinkage) / norms[own] ** 2)
    order = np.argsort(time[leaders], kind="stable")
    return Events(
        torch.from_numpy(time[leaders][order]),
        torch.from_numpy(atom[leaders][order]),
        torch.tensor(amplitudes, dtype=torch.float32)[order],
    )
