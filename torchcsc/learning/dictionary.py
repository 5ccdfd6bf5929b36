"""Masked convolutional dictionary learning, from minibatches."""

import math
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import trange

from torchcsc import checks
from torchcsc.dictionary import Dictionary, DictionaryLike
from torchcsc.files.tensor_file import PathLike
from torchcsc.files.weights import load_dictionary
from torchcsc.layer import MaskedCSC
from torchcsc.learning import robust
from torchcsc.learning.examples import Examples
from torchcsc.learning.filter_update import Constraints, FilterUpdate
from torchcsc.learning.local_minima import Review, strong_patch
from torchcsc.learning.recipes import LIMITS
from torchcsc.memory import require_memory
from torchcsc.ops.boundary import padded_window
from torchcsc.ops.scales import widest
from torchcsc.ops.statistics import magnitude, per_sample

PAPER_SCALES = {8: 16, 12: 32, 16: 48}
WAVEFORM_CROP = 32  # Without the smooth filter, a 1-D crop is at least this many filters long.
REVIEW_EVERY = 25  # This many steps pass between the searches for local minima.
LAST_REVIEW = 0.8  # After this share of the steps, the filters are left to settle.
# Meanwhile an automatic λ gets so many times the iterations, since unconverged codes bias filters.
SETTLING = 4
QUIET_FROM = 0.5  # After this share of the steps, an automatic λ follows the noise alone.
FULL_RATE = 0.01  # From this learning rate up, the filters take the whole least-squares step.
STARTS = ("auto", "random", "data")
Scales = Mapping[Any, int]  # from a width, or the sides of a filter, to a count


@torch.no_grad()
def learn_dictionary(
    images: PathLike | Tensor | Iterable[Any],
    scales: Scales = PAPER_SCALES,
    *,
    lam: float | str = 0.1,
    steps: int = 400,
    batch_size: int = 4,
    crop: int = 96,
    iterations: int = 30,
    learning_rate: float = 0.01,
    seed: int = 0,
    device: torch.device | str = "cpu",
    progress: bool = True,
    colour: bool = False,
    masks: Any = None,
    smooth: bool = True,
    nonnegative: bool = False,
    rank_one: bool = False,
    start: PathLike | DictionaryLike = "auto",
    nonnegative_filters: bool = False,
) -> Dictionary:
    """Learn filters of unit norm in which images, volumes or recordings have sparse codes.

    Each step codes a few random crops, with their surroundings masked, and moves the filters
    toward their least-squares fit. Only that minibatch is coded at a time. To find recurring
    waveforms, pass ``lam="auto", smooth=False, nonnegative=True`` and a few spare filters.

    Args:
        images: A folder of photographs, or signals ``(C, *size)`` in 1 to 3 dimensions, in a list
            or along a batch axis. Or a ``DataLoader`` or another iterable of batches, which may
            have labels. Each step then takes its next batch, from the start again if need be.
        scales: How many filters to learn of each size: ``{width: count}``, or ``{(8, 4): count}``.
        lam: The weight of sparsity; the default suits images in [0, 1].
            ``"auto"`` chooses it for signals in any units, and resists artefacts by taking the
            Huber loss as the data term. With ``smooth=False`` it follows each crop's own noise.
        steps: The number of minibatches.
        batch_size: The number of crops in each.
        crop: The width of a crop; signals that are shorter along an axis are taken whole.
            With ``smooth=False``, crops of 1-D signals are at least 32 filters long.
        iterations: ADMM iterations for each minibatch.
        learning_rate: How fast the filters move; it falls linearly to zero.
            At 0.01 or more, they take the whole least-squares step.
        seed: The seed of the initial filters and of the crops.
        device: Where to learn.
        progress: Show a progress bar on a terminal.
        colour: Learn RGB filters from a folder, instead of grey ones.
        masks: Weights that broadcast to each signal, with 0 where it is missing, as is NaN.
        smooth: Learn filters of zero mean, beside a fixed, unpenalised Gaussian in each channel.
        nonnegative: Constrain the codes to be non-negative.
        rank_one: Make each filter one waveform times one weight for each channel.
            That is the model of Dupré la Tour, Moreau, Jas and Gramfort (2018).
        start: The first filters: "random", "data" for pieces of it, or a dictionary's name or file.
            It may also be a dictionary itself, whose penalised filters then replace ``scales``.
            ``"auto"`` means ``"random"`` with the smooth filter, and ``"data"`` without.
        nonnegative_filters: Constrain the filters to be non-negative; it needs ``smooth=False``.

    Returns:
        The filters on the CPU, with the λ that was used in ``lam`` and the objective of each
        minibatch in ``history``.
    """
    checks.integer("steps", steps, 1)
    checks.integer("batch_size", batch_size, 1, LIMITS["batch_size"])
    if nonnegative_filters and smooth:
        raise ValueError("nonnegative_filters needs smooth=False, where filters may have a mean")
    checks.between("learning_rate", learning_rate, 0)
    given_lam, random = robust.checked_lam(lam), np.random.default_rng(seed)
    _check_scales(scales)
    given = None if isinstance(start, str) and start in STARTS else _given_filters(start, scales)
    width = max(int(np.max(x)) for x in (scales if given is None else widest(given)))
    least_length = 0 if smooth else WAVEFORM_CROP * width
    examples = Examples(images, masks, checks.integer("crop", crop, 1), colour, least_length)
    if smooth or len(examples.size) > 1:
        checks.integer("crop", crop, width)
    window = padded_window(examples.size, width)
    count = sum(scales.values()) if given is None else sum(map(len, given))
    needed = 4 * count * (3 * batch_size + examples.channels) * math.prod(window.grid)
    task = f"learning {count} filters on a grid of {window.grid}"
    require_memory(needed, torch.device(device), task, "use fewer or narrower filters")

    automatic = given_lam is None
    follows_noise = automatic and not smooth
    if given_lam is None:
        sample = _sample(examples, random)
        limits = robust.automatic_lam(*sample, width)
        lam = limits.loud if smooth else limits.quiet
        if not smooth:
            robust.warn_of_baseline(*sample, width, limits.loud)
    else:
        lam = given_lam
    # The work is done in units of λ, so that single precision suffices for signals of any size.
    unit = lam or 1.0
    if given is None:
        from_data = start == "data" or (start == "auto" and not smooth)
        filters = _drawn_filters(scales, examples, from_data, random)
    else:
        filters = _matched(given, examples)
    constraints = Constraints(smooth, rank_one, nonnegative_filters)
    update = FilterUpdate([scale.to(device) for scale in filters], constraints)
    review, history = Review(waveforms=not smooth, nonnegative=nonnegative), []

    numbers = trange(steps, disable=None if progress else True)
    batches = examples.batches(batch_size, random, device)
    for step, (crops, mask) in zip(numbers, batches, strict=False):
        units = loud = per_sample(crops.new_full((len(crops),), unit), crops)
        if follows_noise:
            # Loud waveforms are learned best at a large λ, and quiet ones need a small one.
            quiet, loud = robust.lam_of_each(crops, mask, width, unit)
            units = loud * (quiet / loud) ** min(step / (QUIET_FROM * steps), 1)
        crops, weight = crops / units, torch.ones_like(crops) if mask is None else mask.square()
        settling = follows_noise and step >= LAST_REVIEW * steps
        layer = MaskedCSC(
            _assembled(update.filters, smooth),
            lam / unit,
            iterations=iterations * (SETTLING if settling else 1),
            padding=width,
            nonnegative=nonnegative,
            fidelity=robust.Huber() if automatic else "l2",
        )
        # The layer squares the mask for the squared error only.
        solution = layer.solve(crops, weight if automatic and mask is not None else mask)
        objective = units.flatten().cpu().double() ** 2 @ solution.objective.cpu().double()
        history.append(float(objective) / max(int(weight.count_nonzero()), 1))

        residual = crops - solution.reconstruct()
        codes = trusted = solution.codes[:, examples.channels if smooth else 0 :]
        if automatic:
            errors = (weight > 0) * residual * (units / loud)
            leverage = robust.leverage_weights(codes, width)
            leverage = leverage * robust.burst_weights(window.pad(errors), width)
            trusted = codes * leverage
            weight = weight * robust.error_weights(errors) * window.crop(leverage)
        rate = min(learning_rate / FULL_RATE * (1 - step / steps), 1)
        review.add(trusted, update.step(codes, residual, weight, window, rate))
        if (step + 1) % REVIEW_EVERY == 0 and step < LAST_REVIEW * steps:
            update.restart(review.revised(update.filters, weight * residual, random))

    if len(history) < steps:
        warnings.warn(f"the batches ran out after {len(history)} of {steps} steps", stacklevel=3)
    learned = _assembled([scale.cpu() for scale in update.filters], smooth)
    return Dictionary(
        learned.filters, learned.alpha, lam=lam, history=torch.tensor(history, dtype=torch.float64)
    )


def _assembled(filters: Sequence[Tensor], smooth: bool) -> Dictionary:
    return Dictionary(filters).with_smooth_filter() if smooth else Dictionary(filters)


def _check_scales(scales: Scales) -> None:
    if not isinstance(scales, Mapping):
        raise TypeError(f"scales must map widths to counts, as in {{32: 4}}, got {scales!r:.60}")
    checks.integer("the number of scales", len(scales), 1)
    for width, count in scales.items():
        for side in width if isinstance(width, tuple) else ():
            checks.integer("width", side, 1)
        checks.integer("width", max(width, default=0) if isinstance(width, tuple) else width, 2)
        checks.integer("count", count, 1)


def _sample(examples: Examples, random: np.random.Generator) -> tuple[Tensor, Tensor | None]:
    """Draw enough crops to stand for all of the data, and return them with their mask."""
    count = robust.crops_needed(examples.channels * math.prod(examples.size))
    return examples.draw(count, random, "cpu")


def _drawn_filters(
    scales: Scales, examples: Examples, from_data: bool, random: np.random.Generator
) -> list[Tensor]:
    """Return Gaussian noise, or pieces of the data whose largest samples are clipped."""
    ndim = len(examples.size)
    shapes = [
        (n, examples.channels, *checks.for_each_axis("width", k, ndim)) for k, n in scales.items()
    ]
    filters = [torch.from_numpy(random.standard_normal(x, dtype=np.float32)) for x in shapes]
    if not from_data:
        return filters
    sample = robust.clipped(*_sample(examples, random)).nan_to_num().float()
    sample = sample / magnitude(sample)  # Otherwise all pieces would come from the loudest signal.
    return [torch.stack([strong_patch(sample, x, random) for x in scale]) for scale in filters]


def _given_filters(start: PathLike | DictionaryLike, scales: Scales) -> list[Tensor]:
    """Return the penalised filters of ``start``, which ``scales`` must not contradict."""
    if isinstance(start, str | os.PathLike):
        try:
            start = load_dictionary(start)
        except ValueError as error:
            raise ValueError(
                f"start is neither one of {STARTS} nor a dictionary: {error}"
            ) from None
    if not isinstance(start, Dictionary):
        start = Dictionary(start)
    penalised = (start.alpha > 0).split([len(scale) for scale in start.filters])
    filters = [x[flags] for x, flags in zip(start.filters, penalised, strict=True) if flags.any()]
    if not filters:
        raise ValueError("start has no filter to learn: its alpha is 0 for all of them")
    sizes = [tuple(x.shape[2:]) for x in filters]
    found = {k[0] if len(set(k)) == 1 else k: len(x) for k, x in zip(sizes, filters, strict=True)}
    if scales not in (PAPER_SCALES, found, dict(zip(sizes, map(len, filters), strict=True))):
        raise ValueError(f"scales is {dict(scales)} but start has {found}; leave scales out")
    return filters


def _matched(filters: list[Tensor], examples: Examples) -> list[Tensor]:
    """Check that given filters suit the signals, and return them in the signals' dtype."""
    found = filters[0].shape[1], filters[0].ndim - 2
    expected = examples.channels, len(examples.size)
    if found != expected:
        raise ValueError(f"start has (channels, axes) = {found}, but the signals have {expected}")
    return [checks.as_tensor("start", scale).float() for scale in filters]
