"""The one training loop, with validation, checkpoints and data parallelism under ``torchrun``."""

import atexit
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, distributed
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, Dataset
from tqdm import tqdm

from torchcsc import checks
from torchcsc.files.atomic import check_writable, remove_abandoned
from torchcsc.files.tensor_file import PathLike
from torchcsc.learning import run_folder, tensorboard
from torchcsc.learning.optimiser import Optimiser
from torchcsc.learning.recipes import Recipe
from torchcsc.learning.task import Batches, Run, Task

MOST_SKIPS = 20  # So many steps in a row without a finite loss end the run.


def train(task: Task, run: Run) -> None:
    """Train ``task.model`` in place, and record its progress in ``run.folder``."""
    if not find_spec("pytorch_optimizer") or not find_spec("matplotlib"):
        raise ModuleNotFoundError('training needs the "train" extra: pip install ".[train]"')
    checks.integer("workers", run.workers, 0)
    earlier = run_folder.earlier_state(run.folder, task.settings) if run.resume else {}
    run.folder.mkdir(parents=True, exist_ok=True)
    run_folder.remove_partial_files(run.folder)
    check_writable(run.folder / run_folder.CHECKPOINT)
    rank, world, device = _join_processes(torch.device(run.device))
    if task.recipe.batch_size < world:
        raise ValueError(
            f"batch_size is shared by {world} processes, and so must be at least {world}; "
            f"got {task.recipe.batch_size}"
        )
    task.to(device).validation = _to_device(task.validation, device)
    best = math.inf
    if earlier and rank == 0 and (run.folder / run_folder.BEST).exists():
        # The loss or the data may have changed since, so the recorded score does not compare.
        task.load(run.folder / run_folder.BEST)
        best = run_folder.score(_validate(task, device))
    if earlier:
        task.model.load_state_dict(earlier["model"])
        task.carried = _to_device(earlier.get("carried", {}), device)
    else:
        task.prepare(run)
    _loop(task, run._replace(device=device), earlier, best, rank, world)


def train_to_file(
    build: Callable[[Recipe], Task],
    recipe: Recipe,
    output: PathLike,
    start: PathLike | None,
    **options: Any,
) -> Any:
    """Train the task that ``build`` makes, write its last weights to ``output``, and return them.

    Each option replaces a field of ``recipe`` or of ``Run``. The run's folder is ``output`` with
    ``.run`` appended. Unless it is resumed, a run that is already there is replaced.
    """
    run = Run(Path(f"{output}.run"), **{k: options.pop(k) for k in Run._fields if k in options})
    recipe = replace(recipe, **options)
    if run.resume and not (run.folder / run_folder.CHECKPOINT).exists():
        run_folder.refuse_to_restart(Path(output), run.folder)
    remove_abandoned([Path(output)])
    with seeded(recipe.seed):
        task = build(recipe)
    task.settings["start"] = None if start is None else str(start)
    train(task, run)
    task.save(Path(output))
    return task.model


@contextmanager
def seeded(seed: int, device: torch.device | str = "cpu") -> Iterator[None]:
    """Seed torch's generators on the CPU and on the device, and afterwards restore their states."""
    place = torch.empty(0, device=device)
    others = [] if place.is_cpu else [place.device]
    with torch.random.fork_rng(others, device_type=place.device.type):
        torch.default_generator.manual_seed(seed % 2**64)
        if others:
            with torch.cuda.device_of(place):
                torch.get_device_module(place.device).manual_seed(seed % 2**64)
        yield


def _loop(
    task: Task, run: Run, earlier: dict[str, Any], best: float, rank: int, world: int
) -> None:
    recipe, device, metrics = task.recipe, torch.device(run.device), earlier.get("metrics", [])
    done, seconds = (metrics[-1]["step"], metrics[-1]["seconds"]) if metrics else (0, 0)
    optimiser = Optimiser(
        task.model.parameters(), recipe.learning_rate, recipe.steps, earlier.get("optimiser"), done
    )
    objective = DistributedDataParallel(task) if world > 1 else task
    samples = range(rank, recipe.batch_size, world)
    loader = DataLoader(
        _Batches(task.batch, samples),
        batch_size=None,
        sampler=range(done, recipe.steps),
        num_workers=run.workers,
        generator=torch.Generator(),  # Without one, it would draw from the caller's generator.
    )
    hidden = None if run.progress and rank == 0 else True
    bar = tqdm(loader, run.folder.name, initial=done, total=recipe.steps, disable=hidden)
    began, losses, skips = time.monotonic() - seconds, [], 0
    for step, batch in enumerate(bar, done + 1):
        task.zero_grad()
        task.model.train()
        seed = (recipe.seed * 2**32 + step) * world + rank  # It serves layers such as dropout.
        precision = torch.autocast(device.type, torch.bfloat16, enabled=recipe.bfloat16)
        with seeded(seed, device), precision:
            # Gradients are averaged over processes, whose shares of the batch may differ by one.
            loss = objective(_to_device(batch, device)) * (len(samples) * world / recipe.batch_size)
        # DistributedDataParallel waits for a gradient of every parameter, even of an unused one.
        (loss + 0 * sum(p.sum().real for p in optimiser.views)).backward()
        mean_loss = sum(_from_all(loss.item(), world)) / world
        # All processes have the same loss and gradients by now, so all of them skip together.
        if math.isfinite(mean_loss) and task.update(optimiser.step):
            losses.append(mean_loss)
            skips = 0
        elif (skips := skips + 1) < MOST_SKIPS:
            warnings.warn(f"skipping step {step}: its loss is not finite", stacklevel=2)
        else:
            raise FloatingPointError(
                f"the loss was not finite for {MOST_SKIPS} steps; lower learning_rate"
            )
        optimiser.schedule.step()
        scores = {}
        if step % recipe.validate_every == 0 or step == recipe.steps:
            parts = _from_all({n: task.carried[n] for n in samples if n in task.carried}, world)
            if rank == 0:
                scores = _validate(task, device)
                row = {"step": step, "loss": sum(losses) / len(losses) if losses else None}
                metrics.append(row | scores | {"seconds": round(time.monotonic() - began)})
                best = min(best, score := run_folder.score(scores))
                _record(task, optimiser, metrics, parts, run.folder, score == best)
                bar.set_postfix(dict([next(iter(scores.items()))]))
            losses.clear()
        if rank == 0 and run.callback is not None:
            run.callback({"step": step, "loss": mean_loss} | scores)
    if world > 1:
        distributed.barrier()


def _record(
    task: Task,
    optimiser: Optimiser,
    metrics: list[Any],
    carried: list[Any],
    folder: Path,
    is_best: bool,
) -> None:
    tensorboard.log(task, metrics[-1], folder)
    state = {"model": task.model.state_dict(), "optimiser": optimiser.soap.state_dict()}
    state["carried"] = {number: value for part in carried for number, value in part.items()}
    run_folder.record(
        folder, state | {"recipe": task.settings, "metrics": metrics}, task.save, is_best
    )


class _Batches(Dataset):
    """Item ``n`` is one process's share of the batch of step ``n``."""

    def __init__(self, batch: Batches, samples: range) -> None:
        self.batch, self.samples = batch, samples

    def __getitem__(self, step: int) -> Any:
        return self.batch(step, self.samples)


@torch.no_grad()
def _validate(task: Task, device: torch.device) -> dict[str, float]:
    task.model.eval()
    with seeded(0, device):
        scores = task.validate()
    if not all(map(math.isfinite, scores.values())):
        raise FloatingPointError("the validation error is not finite; lower learning_rate")
    return scores


def _to_device(value: Any, device: torch.device) -> Any:
    """Move the tensors in nested dictionaries, lists and named tuples."""
    if isinstance(value, dict):
        return {key: _to_device(item, device) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [_to_device(item, device) for item in value]
        return value._make(items) if hasattr(value, "_make") else items
    return value.to(device) if isinstance(value, Tensor) else value


def _from_all(value: Any, world: int) -> list[Any]:
    """Return each process's ``value``, in the order of their ranks."""
    values = [value] * world
    if world > 1:
        distributed.all_gather_object(values, value)
    return values


def _join_processes(device: torch.device) -> tuple[int, int, torch.device]:
    """Join the other processes, if any. Return this one's rank, their number and its device."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        return 0, 1, device
    if device.type == "cuda" and "LOCAL_RANK" in os.environ:
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    if device.type == "cuda" and device.index is not None:
        torch.cuda.set_device(device)
    if not distributed.is_initialized():
        if "MASTER_ADDR" not in os.environ:
            raise ValueError("WORLD_SIZE is set but MASTER_ADDR is not; unset it, or use torchrun")
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
        # The group lasts until exit, because a second one under the same torchrun can hang.
        atexit.register(_leave_processes)
    return distributed.get_rank(), distributed.get_world_size(), device


def _leave_processes() -> None:
    if distributed.is_initialized():
        distributed.destroy_process_group()
