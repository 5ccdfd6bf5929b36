"""``train_model``, which chooses the model and the task for the user's data."""

import os
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchcsc import checks
from torchcsc.files.tensor_file import PathLike
from torchcsc.files.weights import load_model
from torchcsc.learning.images import FolderPairs, hold_out, usable_images, warn_if_paired
from torchcsc.learning.pairs import RECIPE, SOLVERS, PairsTask
from torchcsc.learning.photographs import PhotoTask
from torchcsc.learning.recipes import ARCHITECTURE, DefaultRate, Recipe, untrained_model
from torchcsc.learning.run_folder import BEST, CHECKPOINT, LAST, stored_state
from torchcsc.learning.task import Run, Task
from torchcsc.learning.trainer import seeded, train
from torchcsc.learning.white_noise import WhiteNoiseTask
from torchcsc.models.photo.network import Photo2CSC, PhotoCSC
from torchcsc.models.registry import DEFAULTS, SHIPPED, record_of
from torchcsc.restoration.deblur import Deblur

# The task that trains each kind of model on photographs.
TASKS = {"photo": PhotoTask} | dict.fromkeys(("unrolled", "admm", "layer"), WhiteNoiseTask)


def train_model(
    pairs: Any = None,
    output: PathLike | None = None,
    recipe: Recipe | None = None,
    start: PathLike | nn.Module | None = None,
    loss: Callable[[Tensor, Tensor], Tensor] | None = None,
    callback: Callable[[dict[str, Any]], object] | None = None,
    *,
    psf: Any = None,
    resume: bool = False,
    device: torch.device | str = "cpu",
    progress: bool = True,
    workers: int = 0,
    operator: Any = None,
    images: PathLike | None = None,
) -> Any:
    """Train a restoration model, and return it with the weights that validated best.

    Under ``torchrun`` the processes share each batch, and must all see ``output``.

    Args:
        pairs: A ``Dataset`` or sequence of ``(degraded, clean)`` tensors with channels first; or
            the two folders ``(degraded, clean)`` of images with the same names; or one folder of
            clean photographs, for which blurs and noise are simulated.
        output: A folder for ``best.safetensors``, ``last.safetensors``, the checkpoint,
            ``metrics.jsonl``, ``curves.png`` and, if it is installed, TensorBoard's logs.
        recipe: How to train, and the variant and sizes of a new model. For pairs, the default is
            ``Recipe(steps=1000, learning_rate=0.001, validate_every=100)``. A recipe
            without a learning rate gets one that suits the model.
        start: The name or path of weights to go on from, ``"new"`` for the recipe's model, or a
            module of your own, which is trained in place. The default is ``"auto"`` for pairs,
            and ``"new"`` for photographs or if the recipe sets a variant or size.
        loss: A function of the batches ``(restored, clean)``. The default maximises PSNR.
        callback: Called after each step with a dictionary of ``step``, ``loss`` and, after a
            validation, its metrics. Under ``torchrun`` only the first process calls it.
        psf: The ``(h, w)`` blur of all pairs. With photographs, train for this blur alone.
        resume: Go on from the checkpoint in ``output``, to the weights of an unbroken run.
            Of the recipe, only ``steps`` may have changed.
        device: Where to train.
        progress: Show a progress bar on a terminal.
        workers: Processes that prepare batches while the model trains.
        operator: The forward operator of all pairs: any object with ``A`` and ``A_adjoint``.
        images: Another name for ``pairs``.
    """
    if (pairs is None) == (images is None) or output is None:
        raise TypeError("train_model needs pairs (or images, but not both) and output")
    for name, function in (("loss", loss), ("callback", callback)):
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function, got {function!r}")
    if psf is not None and operator is not None:
        raise ValueError("give psf or operator, not both; put the blur in the operator")
    data: Any = images if pairs is None else pairs
    recipe, folder = recipe or (Recipe() if _is_path(data) else RECIPE), Path(output)
    if not resume and any((folder / name).exists() for name in (CHECKPOINT, BEST, LAST)):
        raise FileExistsError(f"{folder} holds a run; resume it, or choose another folder")
    psf = None if psf is None else _one_psf(psf, recipe.crop)
    sized = any(getattr(recipe, name) != getattr(Recipe(), name) for name in ARCHITECTURE)
    if start is None:
        start = "new" if sized or _is_path(data) else "auto"
    if start == "auto":  # This stands for other weights in each release, so a run records which.
        recorded = stored_state(folder).get("recipe", {}).get("start")
        start = recorded if recorded in SHIPPED else DEFAULTS[2]
    model = _trainable(start, recipe)
    if isinstance(recipe.learning_rate, DefaultRate):
        recipe = replace(recipe, learning_rate=_rate_for(model, start == "new"))
    if _is_path(data):
        task = _photographs_task(model, recipe, data, psf, operator)
    else:
        task = _pairs_task(model, model is start, recipe, data, psf, operator)
    name = type(start).__name__ if model is start else str(start)
    task.settings["start"], task.loss = None if start == "new" else name, loss
    task.settings["psf"] = None if psf is None else zlib.crc32(psf.numpy().tobytes())
    train(task, Run(folder, resume, device, progress, workers, callback))
    task.load(folder / BEST)
    task.zero_grad()
    return model.eval() if model is start else model.cpu()


def _rate_for(model: nn.Module, is_new: bool) -> float:
    """Return the peak learning rate for a recipe that gives none."""
    needs_low_rate = isinstance(model, Photo2CSC) or getattr(model, "method", None) == "ista"
    return RECIPE.learning_rate if needs_low_rate and not is_new else float(Recipe.learning_rate)


def _trainable(start: Any, recipe: Recipe) -> nn.Module:
    if _is_path(start):
        with seeded(recipe.seed):
            loaded = untrained_model(recipe) if start == "new" else load_model(start)
            if recipe.variant == "photo-2" and isinstance(loaded, PhotoCSC):
                return Photo2CSC.starting_from(loaded)
            return _trainable(loaded, recipe)
    if not isinstance(start, nn.Module):
        raise TypeError(f"start must be a name, a path or a module, got {type(start).__name__}")
    model = start.model if isinstance(start, Deblur) else start
    if not list(model.parameters()):
        raise ValueError("start has no parameters to train; a MaskedCSC needs learn=(...)")
    if not any(parameter.requires_grad for parameter in model.parameters()):
        model.requires_grad_()  # Deblur freezes the weights that it loads.
    return start


def _photographs_task(
    model: nn.Module, recipe: Recipe, folder: PathLike, psf: Tensor | None, operator: Any
) -> Task:
    record = record_of(model)
    if operator is not None:
        raise ValueError("operator needs pairs; make them as (operator.A(clean) + noise, clean)")
    if record is None:
        raise ValueError(f"a {type(model).__name__} trains on pairs, not on one folder of images")
    if record.kind not in TASKS:
        raise ValueError(
            "start is a model for photon counts, which cannot learn from clean photographs; give "
            "it pairs, or simulated specimens with `torchcsc train photons`"
        )
    paths = usable_images(folder, recipe.crop)
    warn_if_paired(folder, paths)
    training, held_out = hold_out(paths, recipe.validation_images)
    task = TASKS[record.kind](model, recipe, training, held_out, psf)
    task.settings["training_images"] = len(training)
    return task


def _pairs_task(
    model: Any, own: bool, recipe: Recipe, pairs: Any, psf: Tensor | None, operator: Any
) -> Task:
    """Loaded models train inside ``Deblur``, so that they see what ``restore`` will give them."""
    if isinstance(pairs, list | tuple) and len(pairs) == 2 and all(map(_is_path, pairs)):
        pairs = FolderPairs(*pairs)
    if not own or (record_of(model) and not isinstance(model, SOLVERS)):
        model = Deblur(psf if operator is None else operator, model=model)
    elif isinstance(model, Deblur) and (psf is not None or operator is not None):
        raise ValueError("start is a Deblur, which has its own psf or operator; give no other")
    elif psf is not None and not isinstance(model, SOLVERS):
        raise ValueError(f"a {type(model).__name__} takes no psf; give it an operator")
    return PairsTask(model, recipe, pairs, psf, operator)


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _one_psf(given: Any, crop: int) -> Tensor:
    psf = checks.point_spread(checks.as_tensor("psf", given).detach().cpu().float(), 2)
    if len(psf) > 1 or 2 * max(psf.shape[2:]) > crop:
        raise ValueError(
            f"psf must be one blur at most half as wide as crop={crop}, got shape "
            f"{tuple(psf[:, 0].squeeze(0).shape)}"
        )
    return psf[0, 0] / psf.sum()
