"""The layer in a network, against the FISTA loop on ``conv2d`` that people paste from papers."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from benchmarks.measure import in_fresh_process, interleaved, peak_resident, resident, timed
from benchmarks.report import duration, megabytes, ratio, table
from benchmarks.setting import Setting
from torchcsc import MaskedCSC
from torchcsc.dictionary import random_filters

SHAPES = ((3, 64, 32), (64, 64, 32), (128, 128, 16), (256, 256, 8))  # channels, filters, size
LAM, ITERATIONS, GAP = 0.1, 5, 0.01


def pasted(signal: Tensor, filters: Tensor, rate: float) -> Tensor:
    """It is given its step, and has no codes beyond the frame, so it does a little less."""
    codes = ahead = functional.softshrink(
        rate * torch.conv2d(signal, filters, padding=1), rate * LAM
    )
    momentum = (1 + math.sqrt(5)) / 2
    for _ in range(ITERATIONS - 1):
        error = signal - functional.conv_transpose2d(ahead, filters, padding=1)
        new = functional.softshrink(
            ahead + rate * torch.conv2d(error, filters, padding=1), rate * LAM
        )
        previous, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        codes, ahead = new, new + (previous - 1) / momentum * (new - codes)
    return codes


def training_step(layer: Callable[[Tensor], Tensor], signal: Tensor) -> None:
    layer(signal.detach().requires_grad_()).square().mean().backward()


def run(setting: Setting) -> str:
    torch.manual_seed(0)
    rows = []
    for channels, count, size in setting.pick(SHAPES, ((6, 8, 6),)):
        signal = torch.randn(setting.pick(32, 2), channels, size, size)
        filters = torch.nn.Parameter(random_filters(channels, count, 3))
        layers = [MaskedCSC(filters, LAM, method=method) for method in ("fista", "md")]
        with torch.no_grad():
            curves = [_objectives(layer, signal[:1], setting.pick(300, 100)) for layer in layers]
        goal = min(curve.min() for curve in curves) * (1 + GAP)
        needed = [int((curve > goal).sum()) + 1 for curve in curves]
        for layer in layers:
            layer.iterations = ITERATIONS
        steps: list[Any] = [partial(pasted, filters=filters, rate=0.1 * channels / count), *layers]
        loop, fista, md = interleaved(setting, *(partial(training_step, x, signal) for x in steps))
        for layer, iterations in zip(layers, needed, strict=True):
            layer.iterations = iterations
        with torch.no_grad():
            slow, quick = interleaved(
                setting, *(partial(layer, signal) for layer in layers), rounds=1
            )
        rows.append(
            [
                f"{channels} to {count}, {size}×{size}",
                *(duration(loop), ratio(fista, loop), ratio(md, loop)),
                *(f"{needed[0]}, {needed[1]}", ratio(slow, quick)),
            ]
        )
    return table(
        "The layer in a network",
        f"A training step of {ITERATIONS} iterations on a batch of {len(signal)}, with 3×3 "
        "filters. The last "
        f"columns are for a forward pass to within {GAP:.0%} of the optimum.",
        ["channels, size", "pasted loop", "fista", "md", "iterations: fista, md", "md is faster"],
        rows,
    )


def first_layer(setting: Setting) -> str:
    torch.manual_seed(0)
    images = torch.randn(setting.pick(96, 2), 3, 32, 32)
    sizes: dict[str, Any] = {"in_channels": 3, "out_channels": 24, "kernel_size": 3}
    layers = {
        "Conv2d": torch.nn.Conv2d(**sizes, padding=1),
        "md": MaskedCSC(**sizes, iterations=3),
        "fista": MaskedCSC(**sizes, iterations=3, method="fista"),
    }

    def step(layer: torch.nn.Module) -> None:
        layer(images).square().mean().backward()

    times = interleaved(setting, *(partial(step, x) for x in layers.values()), rounds=15)
    return table(
        "A first layer",
        f"A training step on {len(images)} images of 32×32, from 3 to 24 channels with 3×3 filters "
        "and 3 iterations.",
        ["layer", "time", "over Conv2d"],
        ([name, duration(x), ratio(x, times[0])] for name, x in zip(layers, times, strict=True)),
    )


def depthwise_cost(channels: int, batch: int) -> tuple[float, int]:
    """Return the time of a training step and its peak memory, above that of a tiny one."""

    def step(count: int) -> Callable[[], None]:
        filters = torch.nn.Parameter(random_filters(count, count, 3, count))
        layer = MaskedCSC(filters, LAM, iterations=ITERATIONS, groups=count)
        return partial(training_step, layer, torch.randn(batch, count, 14, 14))

    step(5)()
    before = resident()
    return timed(step(channels), repeats=7), peak_resident() - before


def depthwise(setting: Setting) -> str:
    counts, batch = setting.pick(((96, 960), 32), ((6, 8), 2))
    costs = [in_fresh_process(setting, depthwise_cost, count, batch) for count in counts]
    return table(
        "Depthwise layers",
        f"A training step of {ITERATIONS} iterations of md on a batch of {batch}, with 3×3 filters "
        "on 14×14 maps.",
        ["channels", "time", "over the first row", "peak memory", "over the first row"],
        (
            [
                *(count, duration(seconds), ratio(seconds, costs[0][0])),
                *(megabytes(memory), ratio(memory, costs[0][1])),
            ]
            for count, (seconds, memory) in zip(counts, costs, strict=True)
        ),
    )


def _objectives(layer: MaskedCSC, signal: Tensor, iterations: int) -> Tensor:
    layer.iterations = iterations
    history = layer.solve(signal, history=True).history
    assert history is not None
    return history.objective[:, 0]
