"""The kernel's step in float64 by shifted sums, and a check of the kernel against it."""

import itertools

import numpy as np
import torch

from torchcsc.kernel import TiledFilters
from torchcsc.models.photo.coder import ClampedCoder, Coder, Conditioning


def taps(scales):
    """Each tap as (slice of filters, shift from the origin, weights of shape (m, C))."""
    first = 0
    for scale in scales:
        kernel = scale.shape[2:]
        weights = scale.double().numpy()
        for index in itertools.product(*map(range, kernel)):
            shift = np.array(index) - np.array(kernel) // 2
            yield slice(first, first + len(scale)), shift, weights[(..., *index)]
        first += len(scale)


def correlate(scales, signal):
    signal = signal.double().numpy()
    axes = tuple(range(2, signal.ndim))
    maps = np.zeros((len(signal), sum(map(len, scales)), *signal.shape[2:]))
    for filters, shift, weights in taps(scales):
        maps[:, filters] += np.einsum("mc,bc...->bm...", weights, np.roll(signal, -shift, axes))
    return torch.from_numpy(maps)


def synthesise(scales, codes):
    codes = codes.double().numpy()
    axes = tuple(range(2, codes.ndim))
    return torch.from_numpy(
        sum(
            np.roll(np.einsum("mc,bm...->bc...", weights, codes[:, filters]), shift, axes)
            for filters, shift, weights in taps(scales)
        )
    )


def random_scales(shapes, channels):
    """Unit-norm filters for each (count, kernel)."""
    scales = [torch.randn(count, channels, *kernel) for count, kernel in shapes]
    return [scale / scale.square().sum(list(range(1, scale.ndim)), True).sqrt() for scale in scales]


def assert_near(actual, expected, scale=1.0):
    scale = max(scale, expected.abs().max().item())
    torch.testing.assert_close(actual.double(), expected, rtol=0, atol=3e-5 * scale)


def check_steps(
    shapes,
    grid,
    channels=1,
    batch=1,
    level=2.5,
    relaxations=(1.8, 1.8),
    nonnegative=False,
    seed=0,
    threshold_maps=False,
):
    """Run steps from a warm start, on slices of larger tensors, and check each one.

    Correlations have a standard deviation near 1, so `level`, the threshold, sets the density.
    """
    torch.manual_seed(seed)
    scales = random_scales(shapes, channels)
    count = sum(map(len, scales))
    whole = torch.randn(2, batch, count + 2, *grid)
    whole *= torch.rand_like(whole) < 0.01
    before = whole.clone()
    codes = whole[0, :, 1:-1]
    anchor = codes if set(relaxations) == {1} else whole[1, :, 1:-1]
    per_map = (..., *[None] * len(grid))
    filters = TiledFilters(scales, grid)
    for relaxation in relaxations:
        pull = torch.randn(batch, channels, *grid)
        gain = 0.8 + 0.4 * torch.rand(batch, count)
        threshold = level * (0.8 + 0.4 * torch.rand(batch, count, *grid * threshold_maps))
        limit = threshold if threshold_maps else threshold[per_map]
        old = anchor.double()
        target = old + gain[per_map] * correlate(scales, pull)
        expected = (target - limit).clamp(min=0)
        if not nonnegative:
            expected += (target + limit).clamp(max=0)

        synthesis, change = filters.shrink(
            codes, anchor, pull, gain, threshold, relaxation, nonnegative
        )

        assert_near(codes, expected)
        assert_near(
            anchor, old + relaxation * (expected - old), max(level / 2, 1)
        )  # negligible ones
        assert_near(synthesis, synthesise(scales, expected))
        assert_near(change, (expected - old).square().flatten(2).sum(2))
    assert torch.equal(whole[:, :, [0, -1]], before[:, :, [0, -1]])


@torch.no_grad()
def check_coder(width=32, clamped=False, size=(68, 76)):
    """A stage of the photograph model with random weights, against itself in float64."""
    torch.manual_seed(0)
    coder = (ClampedCoder if clamped else Coder)(width, last=False)
    for layer in coder.modules():
        if isinstance(layer, torch.nn.Conv2d):
            layer.reset_parameters()
    dense, unit = torch.randn(2, 48, *size), torch.rand(2, 48, 1, 1) + 0.5
    images, flags = torch.randn(2, 11, *(2 * n for n in size)).split([9, 2], dim=1)
    scales, bias = torch.rand(2, 3) + 0.5, torch.randn(2, width, 1, 1)

    def run(dtype, context):
        seen = Conditioning(images.to(dtype).chunk(3, dim=1), scales.to(dtype), flags.to(dtype))
        given = dense.to(dtype, copy=True), unit.to(dtype), seen, bias.to(dtype)
        return coder.to(dtype)(*given, [x.to(dtype) for x in context])

    context = run(torch.float32, []).context
    found, expected = (run(dtype, context) for dtype in (torch.float32, torch.float64))
    assert 0.2 < (found.codes == 0).float().mean() < 0.8
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0, check_dtype=False)
