"""Times on a GPU, by the device's own events, beside plain torch and the memory floor."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from itertools import pairwise
from typing import Any
from unittest import mock

import torch
from torch import Tensor

from benchmarks import cases, ours
from benchmarks.deblur import PSF, photograph
from benchmarks.report import duration, ratio, table
from benchmarks.setting import Setting
from torchcsc import Deblur, MaskedCSC, gpu, restore

HEADER = ["run", "time", "faster than plain torch", "over the floor"]
FLOOR = "The floor is one read and write of the codes in each iteration or stage"
Work = Callable[[], object]
Runs = dict[str, Callable[[], float]]  # Each returns its time.


class _Clock:
    """An event for a device that computes on the CPU."""

    def record(self) -> None:
        self.time = time.perf_counter()

    def synchronize(self) -> None:
        pass

    def elapsed_time(self, later: "_Clock") -> float:
        return 1e3 * (later.time - self.time)


class Events:
    """A callback that records an event on the device each time that it is called."""

    def __init__(self, setting: Setting) -> None:
        module: Any = torch.get_device_module(setting.device)
        timed = torch.device(setting.device).type not in ("cpu", "simulated")
        self.new_event = partial(module.Event, enable_timing=True) if timed else _Clock
        self.events: list[Any] = []

    def __call__(self, _: object = None) -> None:
        self.events.append(self.new_event())
        self.events[-1].record()

    def median(self) -> float:
        """Return the median time between two calls, in seconds."""
        self.events[-1].synchronize()
        return statistics.median(a.elapsed_time(b) for a, b in pairwise(self.events)) / 1e3


def paper(setting: Setting) -> str:
    case, count = cases.paper(setting), setting.pick(50, 3)
    signal = case.signal.to(setting.device)

    def iteration(backend: str) -> float:
        layer = ours.layer(case, count, backend=backend).to(setting.device)
        layer.solve(signal, psf=case.psf, callback=(events := Events(setting)))
        return events.median()

    def peer_iteration() -> float:
        from benchmarks import peer

        peer.run_on_gpu(case, count, 1.0, events := Events(setting))
        return events.median()

    runs: Runs = {name: partial(iteration, name) for name in _backends(setting)}
    if find_spec("sporco") and (find_spec("cupy") or setting.quick):
        runs["sporco.cupy"] = peer_iteration
    floor = _floor(setting, case.codes_shape, 1)
    return _table("An iteration of the paper's problem", case.describe(), floor, runs)


def megapixel(setting: Setting) -> str:
    return _deblur(setting, 1, *setting.pick((1024, 1024), (24, 32)))


def twelve_megapixels(setting: Setting) -> str:
    return _deblur(setting, 1, *setting.pick((3000, 4000), (32, 40)))


def small_images(setting: Setting) -> str:
    return _deblur(setting, *setting.pick((64, 128, 128), (2, 16, 16)))


def training_step(setting: Setting) -> str:
    batch, side, filters, count = setting.pick((32, 128, 64, 10), (2, 16, 4, 2))
    signal = torch.randn(batch, 1, side, side).to(setting.device)
    sizes: dict[str, Any] = {"in_channels": 1, "out_channels": filters, "kernel_size": 8}

    def step(backend: str) -> float:
        layer = MaskedCSC(iterations=count, padding=8, backend=backend, **sizes).to(setting.device)
        return _timed(setting, lambda: layer(signal).square().mean().backward())

    return _table(
        "A training step",
        f"{batch} images of {side}×{side}, {filters} filters of 8×8, {count} iterations",
        _floor(setting, (batch, filters, side + 16, side + 16), 2 * count),
        {name: partial(step, name) for name in _backends(setting)},
    )


SECTIONS = {
    x.__name__: x for x in (paper, megapixel, twelve_megapixels, small_images, training_step)
}


def run(setting: Setting) -> str:
    return "\n\n".join(section(setting) for section in SECTIONS.values())


def _backends(setting: Setting) -> list[str]:
    return ["fft", "auto"] + ["triton"] * (gpu.obstacle(torch.device(setting.device)) is None)


def _deblur(setting: Setting, batch: int, height: int, width: int) -> str:
    array = photograph(height, width)[1]
    images = (
        torch.from_numpy(array).to(setting.device).permute(2, 0, 1).repeat(batch, 1, 1, 1) / 255
    )
    deblur = Deblur(PSF).to(setting.device)
    work = partial(deblur, images)

    def plain() -> float:
        with mock.patch.object(gpu, "is_verified", return_value=False):
            return _timed(setting, work)

    def replayed() -> float:
        work()
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            work()
        return _timed(setting, graph.replay)

    runs: Runs = {"plain torch": plain, "default": partial(_timed, setting, work)}
    if batch == 1:
        whole = partial(restore, array, PSF, device=setting.device)
        runs["`restore`, from an array to an array"] = partial(_timed, setting, whole)
    if images.is_cuda:  # A capture that fails can spoil later work, so it comes last.
        runs["default, in a CUDA graph"] = replayed
    model: Any = deblur.model
    floor = _floor(setting, (batch, len(model.dictionary), height // 2, width // 2), model.stages)
    return _table(f"Deblur on {batch} of {width}×{height}", "Colour, with a known PSF", floor, runs)


def _table(title: str, problem: str, floor: float, runs: Runs) -> str:
    """The first run is that of plain torch. One that fails gives its error in place of a time."""
    times: list[float] = []
    rows = []
    for name, measure in runs.items():
        try:
            times.append(measure())
        except Exception as error:
            rows.append([name, "failed: " + repr(error)[:300].replace("|", "/"), "", ""])
            times.append(float("nan"))
        else:
            rows.append(
                [name, duration(times[-1]), ratio(times[0], times[-1]), ratio(times[-1], floor)]
            )
    return table(title, f"{problem}. {FLOOR}: {duration(floor)}.", HEADER, rows)


def _timed(setting: Setting, work: Work) -> float:
    """Return the median time of ``work``, after a first call has compiled and planned."""
    events = Events(setting)
    for _ in range(setting.pick(8, 2)):
        work()
        events()
    return events.median()


def _floor(setting: Setting, shape: tuple[int, ...], passes: int) -> float:
    codes: Tensor = torch.randn(shape, device=setting.device)
    events = Events(setting)
    for _ in range(20):
        codes.neg_()
        events()
    return passes * events.median()
