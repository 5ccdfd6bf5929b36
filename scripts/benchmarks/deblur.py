"""How ``Deblur`` scales to large colour photographs."""

import torch
from scipy import ndimage

from benchmarks import cases
from benchmarks.measure import in_fresh_process, peak_resident, timed
from benchmarks.report import duration, megabytes, ratio, table
from benchmarks.setting import Setting
from torchcsc import Deblur
from torchcsc.deblur.psf import gaussian_psf


def cost(height: int, width: int) -> tuple[float, int]:
    """Seconds, and the whole process's peak memory."""
    psf = gaussian_psf(1.5)
    blurred = ndimage.convolve(cases.colour_photograph().numpy(), psf.numpy()[None])
    image = cases.mirrored(torch.from_numpy(blurred), height, width)[None]
    torch.manual_seed(0)
    image.add_(torch.randn_like(image), alpha=cases.NOISE)
    model = Deblur(psf, cases.NOISE)
    return timed(lambda: model(image)), peak_resident()


def run(setting: Setting) -> str:
    sizes = setting.pick(((949, 1265), (3000, 4000)), ((16, 16), (24, 32)))
    costs = [in_fresh_process(setting, cost, *size) for size in sizes]
    return table(
        "Large photographs",
        "Deblur with default settings, in colour. Memory here is that of the whole process. "
        "Targets: ten times the pixels take at most 12× the time, and under 3,000 MB.",
        ["size", "megapixels", "time", "over the first row", "peak memory"],
        (
            [
                f"{width}×{height}",
                f"{height * width / 1e6:.1f}",
                duration(seconds),
                ratio(seconds, costs[0][0]),
                megabytes(memory),
            ]
            for (height, width), (seconds, memory) in zip(sizes, costs, strict=True)
        ),
    )
