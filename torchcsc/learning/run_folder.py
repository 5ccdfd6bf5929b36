"""The files that a training run leaves: weights, checkpoint, metrics and their picture."""

import json
from pathlib import Path
from typing import Any

from torchcsc.files.atomic import atomic_write
from torchcsc.files.weights import Model, save_model
from torchcsc.learning.checkpoints import load_checkpoint, save_checkpoint


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoint = path / "checkpoint.safetensors"
        self.best = path / "best.safetensors"

    def earlier_state(self, resume: bool, recipe: dict[str, Any]) -> dict[str, Any] | None:
        """The checkpoint to go on from, if there is one and it belongs to this recipe."""
        if not resume and (self.checkpoint.exists() or self.best.exists()):
            raise FileExistsError(f"{self.path} holds a run; resume it, or choose another folder")
        if not self.checkpoint.exists():
            return None
        state = load_checkpoint(self.checkpoint)
        for name, value in state["recipe"].items():
            if recipe[name] != value and name != "steps":  # A run may be cut short or extended.
                raise ValueError(
                    f"cannot resume {self.path}: it was started with {name}={value!r}, "
                    f"got {recipe[name]!r}"
                )
        return state

    def record(self, model: Model, state: dict[str, Any]) -> None:
        """The checkpoint comes last: whatever a kill interrupts is written again on resuming."""
        metrics = state["metrics"]
        if metrics[-1]["psnr"] >= max(row["psnr"] for row in metrics):
            save_model(model, self.best)
        save_model(model, self.path / "last.safetensors")
        with atomic_write(self.path / "metrics.jsonl") as temporary:
            temporary.write_text("".join(json.dumps(row) + "\n" for row in metrics))
        self._draw(metrics)
        save_checkpoint(state, self.checkpoint)

    def _draw(self, metrics: list[dict[str, Any]]) -> None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(9, 3.4), layout="constrained")
        left, right = figure.subplots(1, 2)
        steps = [row["step"] for row in metrics]
        left.plot(steps, [row["loss"] for row in metrics], ".-")
        left.set(xlabel="step", ylabel="training loss")
        for case in [key for key in metrics[0] if key not in ("step", "loss", "psnr", "seconds")]:
            right.plot(steps, [row[case] for row in metrics], ".-", label=case)
        right.set(xlabel="step", ylabel="validation PSNR (dB)")
        right.legend()
        with atomic_write(self.path / "curves.png") as temporary:
            figure.savefig(temporary, format="png")
