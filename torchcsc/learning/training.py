"""Training a restoration model on a folder of photographs."""

import time
import warnings
from dataclasses import asdict, dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from tqdm import tqdm

from torchcsc import checks
from torchcsc.files.atomic import check_writable
from torchcsc.files.tensor_file import PathLike
from torchcsc.files.weights import Model, load_model
from torchcsc.learning.degradations import Batch, training_batch, validation_batches
from torchcsc.learning.images import hold_out, usable_images
from torchcsc.learning.processes import Process, join_processes
from torchcsc.learning.recipes import VARIANTS, project, untrained_model
from torchcsc.learning.run_folder import CASES, RunFolder

ERROR_FLOOR = 3e-5  # The loss is log(MSE + this): PSNR, until errors no longer show.
MOST_SKIPS = 20  # non-finite steps in a row


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """Everything that decides the weights.

    Attributes:
        variant: ``"reweighted"``, ``"plain"`` (λ, ρ and one dictionary) or ``"admm"``.
        stages: Stages, or iterations for ``"admm"``.
        filters: Filters in the dictionary.
        kernel_size: Their width, for ``"reweighted"``; the others start from shipped filters.
        width: Hidden channels of the reweighting networks.
        steps: Optimiser steps.
        batch_size: Crops in a step, over all processes.
        crop: Width of a crop before blurring.
        learning_rate: At its peak.
        validation_images: How many images to hold out, at most a quarter of them.
        validate_every: Steps between validations and checkpoints.
        bfloat16: Convolve in bfloat16, which is faster on hardware that has it.
        seed: Of the initial weights and of every sample.
    """

    variant: str = "reweighted"
    stages: int = 8
    filters: int = 32
    kernel_size: int = 7
    width: int = 32
    steps: int = 10000
    batch_size: int = 2
    crop: int = 90
    learning_rate: float = 0.004
    validation_images: int = 12
    validate_every: int = 500
    bfloat16: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        checks.option("variant", self.variant, VARIANTS)
        checks.between("learning_rate", self.learning_rate, 0)
        least = {"crop": 16, "seed": 0, "kernel_size": 2, "filters": 2}
        for name, value in asdict(self).items():
            if name not in ("variant", "learning_rate", "bfloat16"):
                checks.integer(name, value, least.get(name, 1))


def train_model(
    images: PathLike,
    output: PathLike,
    recipe: Recipe | None = None,
    *,
    resume: bool = False,
    device: torch.device | str = "cpu",
    progress: bool = True,
) -> Model:
    """Train one model for all PSFs and noise levels, and return the best one.

    Under ``torchrun`` the processes share each batch, and must all see ``output``.

    Args:
        images: A folder of photographs.
        output: A folder for ``best.safetensors``, ``last.safetensors``, the checkpoint,
            ``metrics.jsonl`` and ``curves.png``.
        recipe: The model and how to train it.
        resume: Go on from the checkpoint in ``output``, to the weights of an unbroken run.
            Of the recipe, only ``steps`` may have changed.
        device: Where to train.
        progress: Show a progress bar on a terminal.
    """
    if not find_spec("pytorch_optimizer") or not find_spec("matplotlib"):
        raise ModuleNotFoundError('training needs the "train" extra: pip install ".[train]"')
    recipe = recipe or Recipe()
    folder = RunFolder(Path(output))
    training, held_out = hold_out(usable_images(images, recipe.crop), recipe.validation_images)
    identity = asdict(recipe) | {"training_images": len(training)}
    earlier = folder.earlier_state(resume, identity)
    folder.path.mkdir(parents=True, exist_ok=True)
    check_writable(folder.checkpoint)
    with join_processes(torch.device(device)) as process:
        trainer = _Trainer(recipe, process, earlier)
        validation = validation_batches(held_out, recipe.crop)
        metrics: list[dict[str, Any]] = earlier["metrics"] if earlier else []
        done, seconds = (metrics[-1]["step"], metrics[-1]["seconds"]) if metrics else (0, 0)
        began, losses = time.monotonic() - seconds, []
        silent = None if progress and process.rank == 0 else True
        bar = tqdm(range(done, recipe.steps), initial=done, total=recipe.steps, disable=silent)
        for step in bar:
            samples = range(process.rank, recipe.batch_size, process.world)
            batch = training_batch(training, recipe.crop, (recipe.seed, step), samples)
            losses += trainer.step(batch, step)
            due = (step + 1) % recipe.validate_every == 0 or step + 1 == recipe.steps
            if due and process.rank == 0:
                row = {"step": step + 1, "loss": sum(losses) / len(losses) if losses else None}
                row |= trainer.validate(validation)
                metrics, losses = [*metrics, row | {"seconds": round(time.monotonic() - began)}], []
                folder.record(
                    trainer.model, trainer.state() | {"recipe": identity, "metrics": metrics}
                )
                bar.set_postfix(psnr=f"{row['psnr']:.2f}")
        if process.world > 1:
            torch.distributed.barrier()
    return load_model(folder.best)


class _Errors(nn.Module):
    """The mean squared error of each sample, as a module for DistributedDataParallel to wrap."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model

    def forward(self, batch: Batch) -> Tensor:
        mask = None if batch.mask.all() else batch.mask.to(self.model.dictionary.device)
        batch = Batch(*(x.to(self.model.dictionary.device) for x in batch))
        psf = None if batch.psf.shape[-1] == 1 else batch.psf
        restored = self.model.solve(batch.observed, mask, psf=psf, noise=batch.noise).reconstruct()
        return (restored - batch.sharp).square().mean((1, 2, 3)) * batch.scale.square()


class _Trainer:
    def __init__(self, recipe: Recipe, process: Process, earlier: dict[str, Any] | None) -> None:
        from pytorch_optimizer import SOAP

        if recipe.batch_size % process.world:
            raise ValueError(
                f"batch_size must be a multiple of the {process.world} processes, "
                f"got {recipe.batch_size}"
            )
        self.recipe, self.device, self.world, self.skips = recipe, process.device, process.world, 0
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(recipe.seed)
            sizes = (recipe.stages, recipe.filters, recipe.kernel_size, recipe.width)
            self.model = untrained_model(recipe.variant, *sizes).to(self.device)
        self.dictionaries = [p for name, p in self.model.named_parameters() if "dictionar" in name]
        # On these small, badly conditioned models SOAP needs about half the steps of Adam.
        # It preconditions each axis, so it gets views in which a kernel is one axis.
        self.views = {
            p: p.detach().flatten(2) if p.ndim == 4 else p.detach() for p in self.model.parameters()
        }
        self.optimiser = SOAP(
            list(self.views.values()),
            betas=(0.9, 0.99),
            weight_decay=0,
            precondition_frequency=20,
        )
        if earlier:
            self.model.load_state_dict(earlier["model"])
            self.optimiser.load_state_dict(earlier["optimiser"])
        else:
            # SOAP takes its first basis from its first gradient, whose null space is decided by
            # rounding. Zeros give the identity, so the number of processes does not matter.
            for view in self.views.values():
                view.grad = torch.zeros_like(view)
            self.optimiser.step()
        self.errors: nn.Module = _Errors(self.model)
        if process.world > 1:
            self.errors = DistributedDataParallel(self.errors)

    def step(self, batch: Batch, number: int) -> list[float]:
        """One update. Returns its loss, or nothing if it was not finite and so skipped."""
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self.recipe.bfloat16):
            loss = (self.errors(batch) + ERROR_FLOOR).log().mean()
        self.model.zero_grad()
        loss.backward()
        for filters in self.dictionaries:
            project(cast(Tensor, filters.grad), self.model)
        # Gradients are the same in all processes by now, so all skip together.
        if not nn.utils.clip_grad_norm_(self.model.parameters(), 1.0).isfinite():
            self.skips += 1
            if self.skips == MOST_SKIPS:
                raise FloatingPointError(
                    f"the loss was not finite for {MOST_SKIPS} steps; lower learning_rate"
                )
            warnings.warn(f"skipping step {number}: its loss is not finite", stacklevel=2)
            return []
        self.skips = 0
        warm, left = (number + 1) / 30, 1 - number / self.recipe.steps
        self.optimiser.param_groups[0]["lr"] = self.recipe.learning_rate * min(warm, 1, left / 0.8)
        for parameter, view in self.views.items():
            view.grad = None if parameter.grad is None else parameter.grad.reshape(view.shape)
        before = [filters.detach().clone() for filters in self.dictionaries]
        self.optimiser.step()
        for filters, old in zip(self.dictionaries, before, strict=True):
            change = filters.detach() - old
            project(change, self.model)
            filters.detach().copy_(old + change)
        if self.world > 1:
            torch.distributed.all_reduce(loss.detach_())
        return [loss.item() / self.world]

    @torch.no_grad()
    def validate(self, batches: list[Batch]) -> dict[str, float]:
        errors = _Errors(self.model)
        psnr = -10 * torch.cat([errors(batch) for batch in batches]).log10().view(-1, len(CASES))
        if not psnr.isfinite().all():
            raise FloatingPointError("the validation error is not finite; lower learning_rate")
        return {"psnr": psnr.mean().item(), **dict(zip(CASES, psnr.mean(0).tolist(), strict=True))}

    def state(self) -> dict[str, Any]:
        return {"model": self.model.state_dict(), "optimiser": self.optimiser.state_dict()}
