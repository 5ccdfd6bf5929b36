"""Whether ``backend="auto"`` picks the fastest back end."""

from contextlib import suppress
from functools import partial

import torch

from benchmarks.measure import interleaved
from benchmarks.report import duration, ratio, table
from benchmarks.setting import Setting
from torchcsc import MaskedCSC
from torchcsc.dictionary import random_filters

ITERATIONS = 10
SHAPES = (  # channels, the signal's size, and how many filters there are of each width
    (1, (40, 80, 80), {5: 1, 11: 1, 21: 1}),
    (1, (24, 48, 48), {5: 16}),
    (1, (24, 48, 48), {11: 8}),
    (1, (256, 256), {8: 1}),
    (1, (256, 256), {25: 2}),
    (1, (256, 256), {8: 32}),
    (1, (256, 256), {31: 16}),
    (3, (256, 256), {5: 16}),
    (16, (96, 96), {9: 16}),
    (64, (32, 32), {3: 64}),
    (1, (60000,), {200: 8}),
)


def run(setting: Setting) -> str:
    torch.manual_seed(0)
    rows = []
    for channels, size, counts in setting.pick(SHAPES, ((1, (30, 30), {3: 4}),)):
        scales = [random_filters(channels, n, (k,) * len(size)) for k, n in counts.items()]
        signal, works = torch.randn(1, channels, *size), {}
        direct = max(counts) ** len(size) < 200  # Otherwise conv would take minutes.
        for backend in ("fft", "kernel", "conv")[: 2 + direct]:
            layer = MaskedCSC(scales, 2.0, iterations=1, backend=backend)
            with suppress(ValueError):
                layer(signal)
                layer.iterations, works[backend] = ITERATIONS, partial(layer, signal)
        times = dict(zip(works, interleaved(setting, *works.values(), rounds=2), strict=True))
        chosen = MaskedCSC(scales, iterations=1).solve(signal).backend
        rows.append(
            [
                "×".join(map(str, (channels, *size))),
                ", ".join(f"{count} of {width}" for width, count in counts.items()),
                *(duration(times[x]) if x in times else "" for x in ("fft", "kernel", "conv")),
                f"{chosen}, {ratio(times[chosen], min(times.values()))}",
            ]
        )
    return table(
        "The choice of back end",
        f"A solve of {ITERATIONS} iterations.",
        ["signal", "filters, by width", "fft", "kernel", "conv", "auto"],
        rows,
    )
