"""Logging a run to TensorBoard, if that is installed."""

from collections.abc import Iterator
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchcsc.layer import MaskedCSC
from torchcsc.learning.task import Task
from torchcsc.unrolling.network import UnrolledCSC

PICTURES = 4


@torch.no_grad()
def log(task: Task, row: dict[str, Any], folder: Path) -> None:
    """Write a row of metrics, the learned λ and ρ, and a few of the validation images."""
    if not find_spec("tensorboard"):
        return
    from torch.utils.tensorboard import SummaryWriter

    step = row["step"]
    # Purging hides what a killed run logged after its last checkpoint.
    with SummaryWriter(folder / "tensorboard", purge_step=step) as writer:
        for name, value in (*row.items(), *_hyperparameters(task.model)):
            if name != "step" and value is not None:
                writer.add_scalar(name, value, step)
        for number, batches in enumerate(islice(task.examples(), PICTURES)):
            images = [x[0].abs() if x.is_complex() else x[0].float() for x in batches]
            low, high = images[-1].aminmax()
            for name, image in zip(("degraded", "restored", "clean"), images, strict=True):
                if image.ndim == 3:
                    shown = (image if len(image) == 3 else image[:1]) - low
                    shown = (shown / (high - low + 1e-20)).clamp(0, 1)
                    writer.add_image(f"example {number}/{name}", shown, step)


def _hyperparameters(model: nn.Module) -> Iterator[tuple[str, Tensor]]:
    """Yield λ and ρ of each layer or stage in the model, as means over the filters.

    Where they depend on the noise, they are those at the default level of ``stage_parameters``.
    """
    for path, module in model.named_modules():
        prefix = f"{path} " if path else ""
        if not isinstance(module, MaskedCSC | UnrolledCSC):
            continue
        for name, rows in zip(("lam", "rho"), module.stage_parameters(), strict=False):
            if isinstance(module, MaskedCSC):  # All its iterations are alike.
                yield f"{name}/{prefix}layer", rows.mean()
            else:
                yield from ((f"{name}/{prefix}stage {n}", x.mean()) for n, x in enumerate(rows, 1))
