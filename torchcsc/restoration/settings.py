"""The settings of a restoration, in one record that every way in fills and checks."""

import os
import zlib
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.files.weights import load_model
from torchcsc.models.registry import DEFAULTS, restorer_for
from torchcsc.models.restorer import Options
from torchcsc.ops.regions import Region
from torchcsc.parameters import DictionaryModule, frozen_on
from torchcsc.physics import Blur
from torchcsc.progress import Progress, progress_within
from torchcsc.psf.blind.estimate import Search
from torchcsc.restoration.operators import checked_operator, is_operator
from torchcsc.restoration.stars import Stars


class Settings(NamedTuple):
    """The arguments of ``Deblur`` and ``restore``.

    ``blur`` says how the image was measured: None, a PSF or an operator, or a ``Search`` or
    ``Stars`` to have the PSF estimated.
    """

    model: DictionaryModule
    blur: Any = None
    noise: float | Tensor | None = None
    options: Options = Options()
    memory: int | None = None
    progress: Progress | None = None
    ndim: int = 2
    region: Region | None = None

    def checked(self) -> "Settings":
        """Return the settings in the form that the other functions take, or raise."""
        restorer, blur = restorer_for(self.model), _checked_blur(self.blur, self.ndim)
        if self.ndim not in restorer.dimensions:
            raise ValueError("this model restores images; for volumes, use model='photons'")
        if self.region is not None and (self.ndim != 2 or is_operator(blur)):
            raise ValueError("a region needs a 2-D image, and one PSF or none")
        if self.noise is not None:
            checks.nonnegative("noise", checks.as_tensor("noise", self.noise))
        memory = None if self.memory is None else int(checks.between("memory", self.memory, 0))
        return self._replace(blur=blur, options=restorer.checked(self.options), memory=memory)

    def with_options(self, **changes: Any) -> "Settings":
        return self._replace(options=self.options._replace(**changes))

    def within(self, start: float, end: float) -> "Settings":
        """Return the settings for a subtask, which takes the progress from ``start`` to ``end``."""
        return self._replace(progress=progress_within(self.progress, start, end))


def _checked_blur(blur: Any, ndim: int) -> Any:
    if blur is None or isinstance(blur, Search | Stars):
        return blur
    if isinstance(blur, str):
        if blur != "auto":
            raise ValueError(
                f"psf must be an array, None or 'auto', got {blur!r}; read_psf reads files"
            )
        return Search()
    if is_operator(blur) and type(blur) is not Blur:
        return checked_operator(blur, ndim)
    psf = checks.real_array("psf", blur.psf if type(blur) is Blur else blur)
    checks.point_spread(psf.flatten(0, 1) if psf.ndim == ndim + 2 else psf, ndim)
    return psf


def resolve_model(model: Any, ndim: int = 2) -> DictionaryModule:
    """Return a model that can restore, from a name, a path or itself. Loaded weights are frozen."""
    ndim = checks.dimensions(ndim)
    if isinstance(model, str | os.PathLike):
        return load_model(DEFAULTS[ndim] if model == "auto" else model).requires_grad_(False)
    return restorer_for(model).model


def shared_model(model: Any, ndim: int, device: torch.device) -> DictionaryModule:
    """As ``resolve_model``, but on a device, and for callers that never change the model.

    Loaded weights are kept for the next call, so they are read and sent to the device only once.
    """
    if not isinstance(model, str | os.PathLike):
        return frozen_on(resolve_model(model, ndim), device, torch.float32)
    source = model if isinstance(model, str) else Path(model)
    checksum = zlib.crc32(Path(source).read_bytes()) if os.path.isfile(source) else 0
    return _loaded(source, checksum, ndim, torch.empty(0, device=device).device)


@lru_cache(4)
def _loaded(source: str | Path, checksum: int, ndim: int, device: torch.device) -> DictionaryModule:
    with torch.inference_mode(False):
        return frozen_on(resolve_model(source, ndim), device, torch.float32)
