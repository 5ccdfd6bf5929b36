"""Restoring photographs: beside other methods, at large sizes, and with the blur unknown."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from experiments import total_variation
from scipy import ndimage
from skimage import restoration
from torch.utils.flop_counter import FlopCounterMode

from benchmarks import cases
from benchmarks.measure import in_fresh_process, interleaved, peak_resident, timed
from benchmarks.report import duration, figure, megabytes, ratio, table
from benchmarks.setting import Setting
from torchcsc import Deblur, estimate_psf, motion_psf, restore

PSF = motion_psf(15, 30)


def photograph(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Sharp and blurred, in 8 bits."""
    scene = cases.mirrored(255 * cases.colour_photograph(), height + 32, width + 32)
    sharp = scene.permute(1, 2, 0).numpy()
    blurred = ndimage.convolve(sharp, PSF.numpy()[..., None])
    blurred += 255 * cases.NOISE * np.random.default_rng(0).standard_normal(sharp.shape, np.float32)
    first, second = (x[16:-16, 16:-16].round().clip(0, 255) for x in (sharp, blurred))
    return first.astype(np.uint8), second.astype(np.uint8)


def against_others(setting: Setting) -> str:
    sharp, blurred = photograph(*setting.pick((1224, 1632), (48, 48)))
    planes, psf = np.moveaxis(blurred, 2, 0).astype(np.float32) / 255, PSF.numpy()

    def restored(model: str) -> np.ndarray:
        return np.moveaxis(restore(blurred, PSF, model=model), 2, 0) / 255

    methods: dict[str, Callable[[], Any]] = {
        **{name: partial(restored, name) for name in ("auto", "unrolled", "unrolled-2")},
        "Richardson-Lucy, 30 iterations": lambda: [
            restoration.richardson_lucy(x, psf, 30) for x in planes
        ],
        "Wiener": lambda: [restoration.wiener(x, psf, 0.02) for x in planes],
        "total variation, 50 iterations": lambda: total_variation.deblur(
            torch.from_numpy(planes)[:, None], PSF, 0.001, 50
        )[:, 0],
    }
    results: dict[str, np.ndarray] = {}

    def work(name: str) -> None:
        results[name] = np.asarray(methods[name]())

    times = interleaved(setting, *(partial(work, name) for name in methods), rounds=2)
    errors = [np.mean((x - np.moveaxis(sharp, 2, 0) / 255) ** 2) for x in results.values()]
    rate, peak = _operations(blurred) / times[0], _convolution_peak(setting)
    return table(
        "Deblurring beside other methods",
        f"A colour photograph of {blurred.size / 3e6:.1f} megapixels. Over its whole time, auto "
        f"convolves at {rate / 1e9:.0f} GFLOP/s, not counting the tiles' overlap. That is "
        f"{rate / peak:.0%} of the {peak / 1e9:.0f} that torch reaches on one large convolution.",
        ["method", "time", "over auto", "PSNR"],
        (
            [name, duration(seconds), ratio(seconds, times[0]), figure(-10 * np.log10(error))]
            for name, seconds, error in zip(methods, times, errors, strict=True)
        ),
    )


def against_richardson_lucy(setting: Setting) -> str:
    def richardson_lucy(image: np.ndarray) -> None:
        for plane in np.moveaxis(image, 2, 0).astype(np.float32) / 255:
            restoration.richardson_lucy(plane, PSF.numpy(), 30)

    rows = []
    for size in setting.pick(((864, 1152), (1224, 1632)), ((48, 48),)):
        image = photograph(*size)[1]
        works = richardson_lucy, partial(restore, psf=PSF), estimate_psf
        theirs, *ours = interleaved(setting, *(partial(work, image) for work in works), rounds=2)
        rows.append(
            [f"{image.size / 3e6:.1f}", duration(theirs), *(ratio(x, theirs) for x in ours)]
        )
    return table(
        "Time beside Richardson-Lucy",
        "Its 30 iterations on a colour photograph, by scikit-image.",
        ["megapixels", "Richardson-Lucy", "restore", "estimate_psf"],
        rows,
    )


def _operations(image: np.ndarray) -> int:
    """Count the operations that the convolutions really take."""

    def count(_: Any, weight: torch.Size, *options: Any, out_shape: torch.Size) -> int:
        transposed = options[4]
        positions = math.prod(out_shape[2:]) // (math.prod(weight[2:]) if transposed else 1)
        winograd = 4 if weight[2:] == (3, 3) else 1
        return 2 * out_shape[0] * positions * math.prod(weight) // winograd

    deblur = Deblur(PSF, cases.NOISE, memory=2**40).to("meta")
    with FlopCounterMode(
        display=False, custom_mapping={torch.ops.aten.convolution: count}
    ) as counter:
        deblur(torch.empty(image.shape, device="meta").permute(2, 0, 1))
    return counter.get_flop_counts()["Global"][torch.ops.aten.convolution]


def _convolution_peak(setting: Setting) -> float:
    image = torch.randn(1, 128, 128, 64).permute(0, 3, 1, 2)
    filters = torch.randn(64, 3, 3, 64).permute(0, 3, 1, 2)
    (seconds,) = interleaved(setting, lambda: torch.conv2d(image, filters, padding=1), rounds=30)
    return 2 * filters.numel() * 128**2 / seconds


def cost(height: int, width: int) -> tuple[float, int, float]:
    """Seconds to restore, the whole process's peak memory, and seconds to estimate the blur."""
    image = photograph(height, width)[1]
    return timed(lambda: restore(image, PSF)), peak_resident(), timed(lambda: estimate_psf(image))


def at_large_sizes(setting: Setting) -> str:
    sizes = setting.pick(((949, 1265), (3000, 4000)), ((48, 48), (48, 64)))
    costs = [in_fresh_process(setting, cost, *size) for size in sizes]
    return table(
        "Large photographs",
        "The default, in colour; memory is that of the whole process.",
        ["size", "megapixels", "time", "over the first row", "peak memory", "estimate_psf"],
        (
            [
                *(f"{width}×{height}", f"{height * width / 1e6:.1f}"),
                *(duration(seconds), ratio(seconds, costs[0][0]), megabytes(memory)),
                duration(estimating),
            ]
            for (height, width), (seconds, memory, estimating) in zip(sizes, costs, strict=True)
        ),
    )
