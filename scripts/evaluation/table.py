"""The records that describe a table of results."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from skimage.util import img_as_float

from evaluation.data import Data, DataSet
from torchcsc import restore


@dataclass(frozen=True)
class Case:
    """One degraded image and its ground truth.

    Attributes:
        name: What the log calls the image.
        truth: Floats of shape ``(H, W)``, ``(H, W, 3)`` or ``(D, H, W)``.
        observed: The degraded image, of the same shape, in the form in which a model gets it.
        psf: The PSF that the methods are given, or None if they are given none.
        options: Keyword arguments for ``restore``. They take precedence over ``psf``.
        shifted: Whether a result may be shifted against the truth, and must be aligned first.
        report: What the last model that ran said of its result, if a table asks for that.
    """

    name: str
    truth: np.ndarray
    observed: np.ndarray | Image.Image
    psf: np.ndarray | None
    options: Mapping[str, Any] = field(default_factory=dict)
    shifted: bool = False
    report: dict[str, Any] = field(default_factory=dict)


class Metric(NamedTuple):
    """A figure that is computed for each image.

    Attributes:
        description: What the figure is, as the start of a sentence.
        measure: Takes a result and its case, and returns the figure.
        worst: Picks the worst of several figures.
        decimals: How many decimals to print.
    """

    description: str
    measure: Callable[[np.ndarray, Case], float]
    worst: Callable[[Sequence[float]], float] = min
    decimals: int = 2


# A row reads or simulates its cases.
Row = Callable[[Data], list[Case]]
# A baseline restores all cases of a row, with the setting that is best by the given metric.
Baseline = Callable[[Sequence[Case], Metric], list[np.ndarray]]


def as_floats(image: np.ndarray | Image.Image) -> np.ndarray:
    """Return an image as an array of floats. Integers are scaled to [0, 1]."""
    return img_as_float(np.asarray(image))


def restore_case(case: Case, model: str) -> np.ndarray:
    """Restore a case with the model of this name or path, and return floats."""
    options: dict[str, Any] = {"psf": case.psf, "model": model, **case.options}
    observed: Any = case.observed
    return as_floats(restore(observed, **options))


class Table(NamedTuple):
    """Which methods are compared on which images, and by what.

    Attributes:
        title: The heading.
        data_sets: The data sets that the rows load.
        rows: The rows, by name.
        metrics: Each is printed as one Markdown table. The first is in dB and higher is better;
            it tunes the baselines and gives the gain over the input.
        baselines: The baselines, by name. The input is always scored too.
        models: The models that are run unless the user names others.
        run_model: Takes a case and a model's name or path, and returns the result.
    """

    title: str
    data_sets: Sequence[DataSet[Any]]
    rows: Mapping[str, Row]
    metrics: Sequence[Metric]
    baselines: Mapping[str, Baseline]
    models: Sequence[str]
    run_model: Callable[[Case, str], np.ndarray] = restore_case
