"""Time to equal objective against FISTA on ``conv2d``, the layer that PyTorch users write."""

import math
import time
from collections.abc import Iterator

import torch
from torch.nn import functional

from benchmarks import cases, ours
from benchmarks.convergence import crossing
from benchmarks.report import duration, ratio, table
from benchmarks.setting import Setting

GAP = 0.01


def fista(case: cases.Case, limit: int, times: list[float]) -> Iterator[tuple[int, float]]:
    """The objective at every fifth iteration. ``times`` gains the duration of each.

    The codes overhang the image by a filter's width, so this is the same masked problem.
    """
    filters, signal = case.filters[0], case.signal
    weight = filters.flip(2, 3).transpose(0, 1).contiguous()
    rate = 1 / float(torch.fft.rfft2(filters, (128, 128)).abs().square().sum(0).max())
    codes = ahead = torch.zeros_like(functional.conv_transpose2d(signal, weight))
    momentum = 1.0
    for done in range(1, limit + 1):
        start = time.perf_counter()
        descent = functional.conv_transpose2d(signal - functional.conv2d(ahead, weight), weight)
        new = functional.softshrink(ahead.add(descent, alpha=rate), rate * case.lam)
        previous, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        codes, ahead = new, torch.lerp(new, codes, (1 - previous) / momentum)
        times.append(time.perf_counter() - start)
        if done % 5 == 0:
            misfit = (functional.conv2d(codes, weight) - signal).square().sum() / 2
            yield done, float(misfit + case.lam * codes.abs().sum())


def run(setting: Setting) -> str:
    case, limit = cases.grey(setting), setting.pick(500, 200)
    curve = list(ours.progress(case, limit))
    goal = min(objective for _, objective in curve) * (1 + GAP)
    needed = crossing(curve, goal) or limit
    seconds = ours.solve_time(case, needed, repeats=3)
    times: list[float] = []
    reached = crossing(fista(case, limit, times), goal)
    bound, theirs = ("", reached) if reached else ("> ", limit)
    their_seconds = sum(times[:theirs])
    return table(
        "Against FISTA on conv2d",
        f"{case.describe()}, to an objective of {goal:.5g}, {GAP:.0%} above the optimum.",
        ["solver", "iterations", "time", "faster"],
        [
            ["FISTA", f"{bound}{theirs}", bound + duration(their_seconds), ""],
            ["torchcsc", needed, duration(seconds), bound + ratio(their_seconds, seconds)],
        ],
    )
