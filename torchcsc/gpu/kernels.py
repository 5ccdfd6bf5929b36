"""The Triton kernels. This module is imported at the first launch, since Triton may be missing.

Every kernel has a one-dimensional grid and 64-bit offsets, so no size is too large. The functions
that launch them describe their arguments.
"""

import triton
import triton.language as tl

CHUNK = tl.constexpr(16)  # the least inner size of a matrix product


@triton.jit
def multiply_spectra(
    spectra: tl.tensor,
    x: tl.tensor,
    out: tl.tensor,
    batch: tl.tensor,
    groups: tl.tensor,
    frequencies: tl.tensor,
    FILTERS: tl.constexpr,
    CHANNELS: tl.constexpr,
    ADJOINT: tl.constexpr,
    TERMS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Apply each group's matrix at each frequency. ``FILTERS`` and ``CHANNELS`` are a group's."""
    OUTPUTS: tl.constexpr = FILTERS if ADJOINT else CHANNELS
    INPUTS: tl.constexpr = CHANNELS if ADJOINT else FILTERS
    # Neighbouring programs take the same frequencies, so that what they share stays in cache.
    program = tl.program_id(0).to(tl.int64)
    sample, row = program % batch, program // batch % (groups * OUTPUTS)
    group, output = row // OUTPUTS, row % OUTPUTS
    length = 2 * tl.cast(frequencies, tl.int64)
    place = program // batch // (groups * OUTPUTS) * 2 * BLOCK + tl.arange(0, 2 * BLOCK)
    real = tl.zeros((TERMS, BLOCK), out.dtype.element_ty)
    imag = tl.zeros((TERMS, BLOCK), out.dtype.element_ty)
    for first in range(0, INPUTS, TERMS):
        term = first + tl.arange(0, TERMS)[:, None]
        valid = (term < INPUTS) & (place < length)[None, :]
        entry = output * CHANNELS + term if ADJOINT else term * CHANNELS + output
        entry += group * FILTERS * CHANNELS
        a, b = _load_complex(spectra + entry * length + place[None, :], valid)
        plane = (sample * groups + group) * INPUTS + term
        c, d = _load_complex(x + plane * length + place[None, :], valid)
        b = -b if ADJOINT else b
        real += a * c - b * d
        imag += a * d + b * c
    total = tl.interleave(tl.sum(real, 0), tl.sum(imag, 0))
    tl.store(out + (sample * groups * OUTPUTS + row) * length + place, total, place < length)


@triton.jit
def _load_complex(pointers: tl.tensor, valid: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    pairs = tl.load(pointers, valid, 0.0)
    return tl.split(tl.reshape(pairs, (pairs.shape[0], pairs.shape[1] // 2, 2)))


@triton.jit
def shrink_maps(
    p: tl.tensor,
    correlation: tl.tensor,
    kappa: tl.tensor,
    threshold: tl.tensor,
    codes: tl.tensor,
    relaxed: tl.tensor,
    movement: tl.tensor,
    filters: tl.tensor,
    size: tl.tensor,
    kappa_per_sample: tl.tensor,
    kappa_per_filter: tl.tensor,
    threshold_per_sample: tl.tensor,
    threshold_per_filter: tl.tensor,
    RELAXATION: tl.constexpr,
    NONNEGATIVE: tl.constexpr,
    VARIES: tl.constexpr,
    MEASURE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Threshold and relax a block of one code map. The ``…_per_…`` arguments are strides."""
    program, blocks = tl.program_id(0).to(tl.int64), tl.cdiv(size, BLOCK)
    plane, place = program // blocks, program % blocks * BLOCK + tl.arange(0, BLOCK)
    sample, filter = plane // filters, plane % filters
    at, valid = plane * size + place, place < size
    threshold += sample * threshold_per_sample + filter * threshold_per_filter
    limit = tl.load(threshold + place, valid, 0.0) if VARIES else tl.load(threshold)
    factor = tl.load(kappa + sample * kappa_per_sample + filter * kappa_per_filter)
    old = tl.load(p + at, valid, 0.0)
    target = old + factor * tl.load(correlation + at, valid, 0.0)
    new = tl.where(target <= limit, 0.0, target - limit) if NONNEGATIVE else _soft(target, limit)
    tl.store(codes + at, new, valid)
    if RELAXATION != 1:
        tl.store(relaxed + at, old + RELAXATION * (new - old), valid)
    if MEASURE:
        tl.store(movement + program, tl.sum((new - old) * (new - old), 0))


@triton.jit
def _soft(x: tl.tensor, limit: tl.tensor) -> tl.tensor:
    return x - _clamp(x, -limit, limit)


@triton.jit
def _clamp(x: tl.tensor, low: tl.tensor, high: tl.tensor) -> tl.tensor:
    return tl.where(x > high, high, tl.where(x < low, low, x))


@triton.jit
def read_codes(
    dense: tl.tensor,
    unit: tl.tensor,
    local_mean: tl.tensor,
    image: tl.tensor,
    change: tl.tensor,
    residual: tl.tensor,
    scales: tl.tensor,
    flags: tl.tensor,
    weights: tl.tensor,
    bias: tl.tensor,
    previous: tl.tensor,
    out: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    MEMORY: tl.constexpr,
    COLOURS: tl.constexpr,
    FLAGS: tl.constexpr,
    FILTERS: tl.constexpr,
    SMOOTH: tl.constexpr,
    CHANNELS: tl.constexpr,
    LANES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Compute a block of features from the codes, and from the 2×2 pixels under each code."""
    size = height * width
    sample, place = _block(size, BLOCK)
    inside, channel, chunk = place < size, tl.arange(0, LANES)[None, :], tl.arange(0, CHUNK)
    kept, column = channel < CHANNELS, chunk[None, :]
    weights += channel * (2 * FILTERS + 4 * (9 + FLAGS)) + chunk[:, None]
    total = tl.zeros((BLOCK, LANES), tl.float32)
    for first in range(0, FILTERS, CHUNK):
        filter = first + column
        code = tl.load(dense + (sample * size + place) * FILTERS + filter, inside, 0.0)
        code -= _load_planes(local_mean, sample, filter, place, size, SMOOTH)
        code = _softsign(code / tl.load(unit + sample * FILTERS + filter))
        total = _dot(code, tl.load(weights + first, kept, 0.0), total)
        total = _dot(tl.abs(code), tl.load(weights + FILTERS + first, kept, 0.0), total)

    # A chunk's columns run over planes, and within a plane over the four pixels.
    pixel = 2 * (place + place // width * width) + column // 2 % 2 * 2 * width + column % 2
    colour = (sample * COLOURS + column // 4 % COLOURS) * 4 * size + pixel
    weights += 2 * FILTERS
    for index in tl.static_range(3):
        source = image if index == 0 else (change if index == 1 else residual)
        seen = tl.load(source + colour, inside & (column < 12), 0.0)
        seen = _softsign(seen * tl.load(scales + 3 * sample + index))
        total = _dot(seen, tl.load(weights + 12 * index, kept & (chunk < 12)[:, None], 0.0), total)
    flag = (sample * FLAGS + column // 4) * 4 * size + pixel
    seen = tl.load(flags + flag, inside & (column < 4 * FLAGS), 0.0)
    total = _dot(seen, tl.load(weights + 36, kept & (chunk < 4 * FLAGS)[:, None], 0.0), total)

    at = (sample * size + place) * CHANNELS + channel
    total += tl.load(bias + sample * CHANNELS + channel, kept, 0.0)
    if MEMORY != 0:
        total += MEMORY * tl.load(previous + at, inside & kept, 0.0)
    tl.store(out + at, total, inside & kept)


@triton.jit
def shrink_codes(
    dense: tl.tensor,
    features: tl.tensor,
    weights: tl.tensor,
    bias: tl.tensor,
    units: tl.tensor,
    before: tl.tensor,
    after: tl.tensor,
    out: tl.tensor,
    size: tl.tensor,
    BOUND: tl.constexpr,
    FILTERS: tl.constexpr,
    SMOOTH: tl.constexpr,
    CHANNELS: tl.constexpr,
    LANES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Shift and threshold a block of codes, by amounts that are linear in the features."""
    sample, place = _block(size, BLOCK)
    inside, channel = place < size, tl.arange(0, LANES)
    row, kept = sample * size + place, channel < CHANNELS
    seen = tl.load(features + row * CHANNELS + channel[None, :], inside & kept[None, :], 0.0)
    units += sample * 2 * FILTERS
    for first in range(0, FILTERS, CHUNK):
        filter = first + tl.arange(0, CHUNK)[None, :]
        shift = _head(seen, weights, bias, units, filter, CHANNELS)
        limit = tl.abs(_head(seen, weights, bias, units, FILTERS + filter, CHANNELS))
        given = tl.load(dense + row * FILTERS + filter, inside, 0.0)
        given -= _load_planes(before, sample, filter, place, size, SMOOTH)
        code = _soft(given + shift, limit)
        if BOUND != 0:
            code = _clamp(code, tl.minimum(BOUND * given, 0.0), tl.maximum(BOUND * given, 0.0))
        code += _load_planes(after, sample, filter, place, size, SMOOTH)
        tl.store(out + row * FILTERS + filter, code, inside)


@triton.jit
def _head(
    seen: tl.tensor,
    weights: tl.tensor,
    bias: tl.tensor,
    units: tl.tensor,
    row: tl.tensor,
    CHANNELS: tl.constexpr,
) -> tl.tensor:
    """Return these rows of a 1×1 convolution of the features, in the units of the codes."""
    channel = tl.arange(0, seen.shape[1])[:, None]
    matrix = tl.load(weights + row * CHANNELS + channel, channel < CHANNELS, 0.0)
    return (_dot(seen, matrix, None) + tl.load(bias + row)) * tl.load(units + row)


@triton.jit
def _block(size: tl.tensor, BLOCK: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """Return this program's sample, and its positions as a column."""
    program, blocks = tl.program_id(0).to(tl.int64), tl.cdiv(size, BLOCK)
    return program // blocks, program % blocks * BLOCK + tl.arange(0, BLOCK)[:, None]


@triton.jit
def _load_planes(
    planes: tl.tensor,
    sample: tl.tensor,
    filter: tl.tensor,
    place: tl.tensor,
    size: tl.tensor,
    COUNT: tl.constexpr,
) -> tl.tensor:
    """Load from ``(batch, COUNT, size)``, with zeros for the later filters."""
    valid = (place < size) & (filter < COUNT)
    return tl.load(planes + (sample * COUNT + filter) * size + place, valid, 0.0)


@triton.jit
def _softsign(x: tl.tensor) -> tl.tensor:
    return x / (tl.abs(x) * (1 / 3) + 2)


@triton.jit
def _dot(left: tl.tensor, right: tl.tensor, total: tl.tensor) -> tl.tensor:
    """Three products in TF32 are as exact as one in float32."""
    return tl.dot(left, right, total, input_precision="tf32x3")
