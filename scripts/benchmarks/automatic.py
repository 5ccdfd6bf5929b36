"""The time and the quality of ``lam="auto"``, beside one solve at the best fixed λ."""

from functools import partial
from typing import Any

import skimage.data
import torch

from benchmarks.measure import interleaved
from benchmarks.report import duration, ratio, table
from benchmarks.setting import Setting
from torchcsc import MaskedCSC, Solution, gaussian_psf, load_dictionary
from torchcsc.physics import Blur


@torch.no_grad()
def run(setting: Setting) -> str:
    size, random = setting.pick(192, 24), torch.Generator().manual_seed(0)
    scene = torch.from_numpy(skimage.data.camera()[None, None, 60:, 150:])[..., :size, :size] / 255
    layer, rows = MaskedCSC(load_dictionary(), iterations=setting.pick(100, 6)), []
    tasks: dict[str, tuple[float, dict[str, Any]]] = {
        "denoising": (0.1, {}),
        "inpainting half": (0.02, {"mask": torch.rand(size, size, generator=random) > 0.5}),
        "deblurring": (0.01, {"psf": gaussian_psf(1.6)}),
    }

    def psnr(solution: Solution) -> float:
        return float(-10 * (solution.reconstruct() - scene).square().mean().log10())

    for name, (noise, given) in tasks.items():
        signal = Blur(given.get("psf")).A(scene) + noise * torch.randn(size, size, generator=random)
        solve = partial(layer.solve, signal, **given)
        best, lam = max(
            (psnr(solve(lam=x)), x) for x in (noise * 2 ** (n / 2) for n in range(-6, 6))
        )
        found = [f"{psnr(solve(lam='auto', noise=level)):.2f}" for level in (noise, None)]
        one, auto = interleaved(setting, *(partial(solve, lam=x) for x in (lam, "auto")), rounds=3)
        rows.append([name, noise, f"{best:.2f}", *found, duration(one), ratio(auto, one)])
    return table(
        "The automatic λ",
        f"PSNR in dB on a photograph of {size}×{size}. The best λ is one of 12, a factor √2 apart.",
        ["task", "noise", "best λ", "auto", "auto, noise not given", "one solve", "auto's time"],
        rows,
    )
