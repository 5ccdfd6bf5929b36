"""Fitting the part of the photograph model that estimates noise, to simulated images."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional
from tqdm import trange

from torchcsc.learning.photographs import training_batch
from torchcsc.unrolled.photo.appraisal import Appraiser, statistics

SIZES = (56, 80, 80, 128, 192, 256)
TOGETHER = 4  # images that are simulated at once
EPOCHS = 60
BATCH = 128


def simulated_statistics(
    paths: Sequence[Path], count: int, seed: int, silent: bool | None
) -> tuple[Tensor, Tensor]:
    """What the appraiser sees of about ``count`` images, and the log levels that it should give."""
    found, levels = [], []
    for number in trange(-(-count // TOGETHER), disable=silent, desc="simulating"):
        size, key = SIZES[number % len(SIZES)], (seed, number, 1)
        batch = training_batch(paths, size, key, range(TOGETHER), periodic=True)
        psf = None if batch.psf.shape[-1] == 1 else batch.psf
        found.append(statistics(batch.observed, batch.mask, psf))
        levels.append(batch.appraisal.levels.log())
    return torch.cat(found), torch.cat(levels)


def fit_appraiser(appraiser: Appraiser, found: Tensor, levels: Tensor, seed: int) -> None:
    steps, random = EPOCHS * -(-len(found) // BATCH), torch.Generator().manual_seed(seed)
    optimiser = torch.optim.AdamW(appraiser.parameters(), weight_decay=0.1)
    for step in range(steps):
        chosen = torch.randint(len(found), (BATCH,), generator=random)
        optimiser.param_groups[0]["lr"] = 0.004 * min((step + 1) / 100, 1 - step / steps)
        optimiser.zero_grad()
        guess = appraiser.log_levels(found[chosen])
        functional.smooth_l1_loss(guess, levels[chosen], beta=0.3).backward()
        optimiser.step()
