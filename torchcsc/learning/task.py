"""What the trainer is told about a network: its data, its loss and its validation."""

from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchcsc.files import tensor_file
from torchcsc.files.weights import custom_part, save_model
from torchcsc.learning.recipes import Recipe

Batches = Callable[[int, range], Any]


class Run(NamedTuple):
    """Where and how a task is trained. Unlike the recipe, none of this decides the weights."""

    folder: Path
    resume: bool = False
    device: torch.device | str = "cpu"
    progress: bool = True
    workers: int = 0
    callback: Callable[[dict[str, Any]], object] | None = None


class Task(nn.Module):
    """The training of one network. A subclass sets ``batch``, and defines at least ``forward``.

    Attributes:
        batch: Returns some samples of a step, each of which depends only on the seed, the step and
            its number. Workers get a pickle of it, so it holds neither the model nor the loss.
        validation: Fixed batches that are not trained on.
        loss: The user's own loss of ``(restored, clean)``, in the place of the task's.
        settings: What a resumed run must have in common with the run that it continues.
        carried: State that each sample number carries from step to step. Checkpoints hold it.
    """

    batch: Batches

    def __init__(self, model: Any, recipe: Recipe, validation: list[Any]) -> None:
        super().__init__()
        self.model, self.recipe, self.validation = model, recipe, validation
        self.settings = asdict(recipe)
        self.loss: Callable[[Tensor, Tensor], Tensor] | None = None
        self.carried: dict[int, Any] = {}

    def forward(self, batch: Any) -> Tensor:
        """Return the mean loss of a batch."""
        raise NotImplementedError

    def validate(self) -> dict[str, float]:
        """Return metrics by name. ``validation_loss``, or else ``psnr``, picks the best weights."""
        return {"validation_loss": torch.stack([self(x) for x in self.validation]).mean().item()}

    def examples(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield degraded, restored and clean batches from the validation data, to look at."""
        return iter(())

    def prepare(self, run: Run) -> None:
        """Do whatever comes before the first step. A run that has a checkpoint skips this."""

    def update(self, step: Callable[[], bool]) -> bool:
        """Call the optimiser's ``step`` and return its result. Override this to add constraints."""
        return step()

    def save(self, path: Path) -> None:
        """Write a file for ``load_model`` if the model allows it, or else its ``state_dict``."""
        if custom_part(self.model) is None:
            save_model(self.model, path)
        else:
            tensor_file.write(path, tensor_file.Contents("state_dict", {}, self.model.state_dict()))

    def load(self, path: Path) -> None:
        """Give the model the weights that ``save`` wrote."""
        self.model.load_state_dict(tensor_file.read(path).tensors)


class RestorationTask(Task):
    """Restoring simulated degradations of the photographs at ``paths``, for the best PSNR.

    Its batches have the fields ``observed``, ``sharp`` and ``scale``, and the methods
    ``restored(model)`` and ``errors(model)``, which gives each sample's mean squared error.
    """

    cases: tuple[str, ...]  # Validation has one batch of each case for each image, in this order.
    error_floor: float  # Mean squared errors below this are invisible, and hardly count.

    def __init__(
        self, model: Any, recipe: Recipe, paths: list[Path], held_out: list[Path], psf: Any = None
    ) -> None:
        super().__init__(model, recipe, [])
        self.paths, self.held_out, self.psf = paths, held_out, psf
        for number, path in enumerate(held_out):
            self.validation += self.validation_batches(path, number)

    def validation_batches(self, path: Path, number: int) -> list[Any]:
        raise NotImplementedError

    def constrained_gradient(self, filters: Tensor, gradient: Tensor) -> Tensor:
        """Return the part of a dictionary's gradient that its constraints allow."""
        raise NotImplementedError

    def constrained_filters(self, filters: Tensor, change: Tensor) -> Tensor:
        """Return a dictionary after as much of ``change`` as its constraints allow."""
        raise NotImplementedError

    def forward(self, batch: Any) -> Tensor:
        if self.loss is None:
            return (batch.errors(self.model) + self.floor_of(batch)).log().mean()
        scale = batch.scale.view(-1, 1, 1, 1)
        return self.loss(batch.restored(self.model) * scale, batch.sharp * scale).mean()

    def floor_of(self, batch: Any) -> float:
        return self.error_floor

    def examples(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        return ((x.observed, x.restored(self.model), x.sharp) for x in self.validation)

    def validate(self) -> dict[str, float]:
        errors = torch.cat([batch.errors(self.model) for batch in self.validation])
        psnr = -10 * errors.log10().view(-1, len(self.cases))
        by_case = dict(zip(self.cases, psnr.mean(0).tolist(), strict=True))
        scores = {"psnr": psnr.mean().item(), **by_case}
        if self.loss is not None:
            losses = [RestorationTask.forward(self, batch) for batch in self.validation]
            scores["validation_loss"] = torch.stack(losses).mean().item()
        return scores

    @torch.no_grad()
    def update(self, step: Callable[[], bool]) -> bool:
        learned = [(name, p) for name, p in self.model.named_parameters() if p.requires_grad]
        before = {p: p.clone() for name, p in learned if "dictionar" in name}
        for filters in before:
            filters.grad = self.constrained_gradient(filters, filters.grad)
        stepped = step()
        for filters, old in before.items() if stepped else ():
            filters.copy_(self.constrained_filters(old, filters - old))
        return stepped
