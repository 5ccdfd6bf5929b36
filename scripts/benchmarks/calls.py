"""A whole call with default settings, set-up included, as a model makes it."""

from functools import partial

import torch

from benchmarks import cases, ours, peer
from benchmarks.measure import interleaved
from benchmarks.report import duration, ratio, table
from benchmarks.setting import Setting

RHO, ITERATIONS, PADDING = 5.0, 20, 8


def run(setting: Setting) -> str:
    torch.manual_seed(0)
    large = cases.grey(setting)
    small = large._replace(signal=large.signal[..., :64, :64].contiguous(), padding=PADDING)
    problems = [
        (small, "none"),
        (large, "none"),
        (large._replace(alpha=0.5 + torch.rand(1, 1, *large.codes_shape[2:])), "one for all"),
        (large._replace(alpha=0.5 + torch.rand(large.codes_shape)), "one for each filter"),
    ]
    rows = []
    for case, maps in problems:
        call = partial(ours.layer(case, ITERATIONS), case.signal)
        (sporco,) = interleaved(setting, partial(peer.call, case, ITERATIONS, RHO), rounds=3)
        (seconds,) = interleaved(setting, call, rounds=20)
        size = "×".join(map(str, case.signal.shape[2:]))
        rows.append([size, maps, duration(sporco), duration(seconds), ratio(sporco, seconds)])
    return table(
        "A whole call",
        f"{ITERATIONS} iterations with {large.codes_shape[1]} filters of 8×8, set-up included.",
        ["image", "map of α", "SPORCO", "torchcsc", "faster"],
        rows,
    )
