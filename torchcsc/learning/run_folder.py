"""The files that a run leaves in its folder: weights, checkpoint, metrics and learning curves."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchcsc import _compat
from torchcsc.files.atomic import atomic_write, remove_abandoned
from torchcsc.learning.checkpoints import load_checkpoint, save_checkpoint

CHECKPOINT, BEST, LAST = "checkpoint.safetensors", "best.safetensors", "last.safetensors"
METRICS, CURVES = "metrics.jsonl", "curves.png"
FIRST_RECORD = ".first-record"  # exists while a run has written weights, but no checkpoint yet


def stored_state(folder: Path) -> dict[str, Any]:
    """Return the folder's checkpoint, or {} if it has none."""
    path = folder / CHECKPOINT
    return _compat.upgrade_checkpoint(load_checkpoint(path)) if path.exists() else {}


def earlier_state(folder: Path, settings: dict[str, Any]) -> dict[str, Any]:
    """Return the ``stored_state``, but refuse one with other settings, or weights without one."""
    state = stored_state(folder)
    if not state and not (folder / FIRST_RECORD).exists():
        for weights in (folder / BEST, folder / LAST):
            refuse_to_restart(weights, folder)
    for name, value in state.get("recipe", {}).items():
        if settings.get(name) != value and name != "steps":  # A run may be cut short or extended.
            raise ValueError(
                f"cannot resume {folder}: it was started with {name}={value!r}, "
                f"got {settings.get(name)!r}"
            )
    return state


def refuse_to_restart(weights: Path, folder: Path) -> None:
    """Raise if these weights exist, given that the folder has no checkpoint to go on from."""
    if weights.exists():
        raise FileNotFoundError(
            f"cannot resume: {folder / CHECKPOINT} is missing, and a new run would overwrite "
            f"{weights}. To go on from those weights, give them as start (--from), and choose "
            "another output"
        )


def remove_partial_files(folder: Path) -> None:
    remove_abandoned(folder / name for name in (CHECKPOINT, BEST, LAST, METRICS, CURVES))


def score(row: dict[str, Any]) -> float:
    """Return what picks the best weights, for which it is least."""
    return row["validation_loss"] if "validation_loss" in row else -row["psnr"]


def record(
    folder: Path, state: dict[str, Any], save_weights: Callable[[Path], None], is_best: bool
) -> None:
    """Write all files. The checkpoint is last, so resuming repeats whatever a kill interrupted."""
    rows = state["metrics"]
    if not (folder / CHECKPOINT).exists():
        (folder / FIRST_RECORD).touch()
    if is_best:
        save_weights(folder / BEST)
    save_weights(folder / LAST)
    with atomic_write(folder / METRICS) as temporary:
        temporary.write_text("".join(json.dumps(row) + "\n" for row in rows))
    _draw_curves(rows, folder / CURVES)
    save_checkpoint(state, folder / CHECKPOINT)
    (folder / FIRST_RECORD).unlink(missing_ok=True)


def _draw_curves(rows: list[dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name in [name for name in rows[-1] if name not in ("step", "seconds")]:
        axes = left if name == "loss" or ("loss" in name and "psnr" in rows[0]) else right
        axes.plot([row["step"] for row in rows], [row.get(name) for row in rows], ".-", label=name)
    left.set(xlabel="step", ylabel="loss")
    right.set(xlabel="step", ylabel="validation PSNR (dB)" if "psnr" in rows[0] else "validation")
    left.legend()
    right.legend()
    with atomic_write(path) as temporary:
        figure.savefig(temporary, format="png")
