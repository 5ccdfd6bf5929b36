"""The same work on the CPU and on another device."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks import cases
from benchmarks.deblur import PSF, photograph
from benchmarks.measure import interleaved
from benchmarks.report import duration, ratio, table
from benchmarks.setting import Setting
from torchcsc import Deblur, MaskedCSC, load_dictionary


def run(setting: Setting) -> str:
    torch.manual_seed(0)
    side = setting.pick(1024, 32)
    sizes: dict[str, Any] = {"in_channels": 64, "out_channels": 64, "kernel_size": 3}
    image = torch.from_numpy(photograph(side, side)[1]).permute(2, 0, 1) / 255
    features = torch.randn(setting.pick(32, 1), 64, *setting.pick((32, 32), (4, 4)))
    grey = cases.photograph(setting)[None, :side, :side]
    jobs: dict[str, tuple[Callable[[], nn.Module], Tensor]] = {
        f"Deblur, {side}×{side}": (partial(Deblur, PSF), image),
        "97 filters, 20 iterations": (partial(MaskedCSC, load_dictionary(), iterations=20), grey),
        "a training step, fista": (
            partial(MaskedCSC, iterations=5, method="fista", **sizes),
            features,
        ),
    }
    rows = []
    for name, (build, signal) in jobs.items():
        first, second = build(), build()
        second.load_state_dict(first.state_dict())
        works = (
            partial(_finished, first, signal),
            partial(_finished, second.to(setting.device), signal.to(setting.device)),
        )
        expected, found = (work() for work in works)
        cpu, device = interleaved(setting, *works, rounds=3)
        error = (found - expected).norm() / expected.norm()
        rows.append([name, duration(cpu), duration(device), ratio(cpu, device), f"{error:.0e}"])
    return table(
        f"On {setting.device}",
        "Times include bringing the result to the host.",
        ["work", "CPU", setting.device, "faster", "relative difference"],
        rows,
    )


def _finished(module: nn.Module, signal: Tensor) -> Tensor:
    result = module(signal)
    if result.requires_grad:
        result.square().mean().backward()
    return result.detach().cpu()
