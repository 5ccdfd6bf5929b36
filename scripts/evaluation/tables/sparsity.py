"""How sparse the codes of the models for photographs are."""

from typing import Any

import numpy as np

from evaluation.data_sets import COLOUR_SCENES, LEVIN_PSFS
from evaluation.metrics import PSNR
from evaluation.table import Case, Metric, Table, as_floats
from evaluation.tables import photo
from torchcsc import load_model, restore
from torchcsc.models.photo.network import PhotoCSC
from torchcsc.unrolling.frame import SMOOTH

ROW_NAMES = ("white noise 0.01", "JPEG 75, noise 0.01", "no blur, JPEG 95")


def restore_and_count(case: Case, name: str) -> np.ndarray:
    """Restore, and report the share of the last stage's codes that are not zero."""

    def count(_: Any, __: Any, coded: Any) -> None:
        case.report["share"] = float((coded.codes[:, SMOOTH:] != 0).float().mean())

    model: Any = load_model(name)
    case.report.clear()
    if isinstance(model, PhotoCSC):
        model.coders[-1].register_forward_hook(count)
    options: dict[str, Any] = {"model": model, **case.options}
    return as_floats(restore(np.asarray(case.observed), case.psf, **options))


def _percentage(result: np.ndarray, case: Case) -> float:
    return 100 * case.report.get("share", np.nan)


TABLE = Table(
    title="Sparsity",
    data_sets=[COLOUR_SCENES, LEVIN_PSFS],
    rows={name: photo.TABLE.rows[name] for name in ROW_NAMES},
    metrics=[PSNR, Metric("Percentage of the detail codes that are not zero", _percentage, max, 1)],
    baselines={},
    models=["photo-2"],
    run_model=restore_and_count,
)
