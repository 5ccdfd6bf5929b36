"""The container of every stored format: safetensors, with a kind, a version and JSON settings."""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchcsc.files.atomic import atomic_write

FORMAT = "torchcsc"
VERSION = 3
PathLike = str | os.PathLike[str]


class Contents(NamedTuple):
    kind: str
    settings: Any
    tensors: dict[str, Tensor]


def write(path: PathLike, contents: Contents) -> None:
    tensors = {name: x.detach().cpu().contiguous().clone() for name, x in contents.tensors.items()}
    for name, tensor in tensors.items():
        if not tensor.isfinite().all():
            raise ValueError(f"{path} was not written: {name} holds NaN or infinity")
        if tensor.dtype == torch.complex128:
            raise ValueError(
                f"{path} was not written: {name} is complex128, which safetensors cannot hold; "
                "convert it to complex64"
            )
    metadata = {"format": FORMAT, "version": str(VERSION), "kind": contents.kind}
    settings = json.dumps(contents.settings, default=lambda number: number.item())  # NumPy's
    data = safetensors.torch.save(tensors, metadata | {"settings": settings})
    with atomic_write(path) as temporary:
        temporary.write_bytes(data)


def read(path: PathLike, kinds: tuple[str, ...] = ()) -> Contents:
    """Read a file of one of these kinds, or of any. Nothing in it is executed or unpickled."""
    Path(path).open("rb").close()  # for the system's own error on a missing file or a folder
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT or not metadata.get("version", "").isdecimal():
                raise ValueError(f"{path} is a safetensors file, but not one written by torchcsc")
            if int(metadata["version"]) > VERSION:
                raise ValueError(
                    f"{path} has format version {metadata['version']}, but this torchcsc reads "
                    f"up to {VERSION}; upgrade torchcsc"
                )
            if kinds and metadata.get("kind") not in kinds:
                raise ValueError(
                    f"{path} holds a {metadata.get('kind')!r}; expected "
                    + " or ".join(map(repr, kinds))
                )
            # Copies, because the file is mapped into memory and may later be overwritten.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
            settings = json.loads(metadata.get("settings", ""))
    except (safetensors.SafetensorError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is truncated or not a safetensors file ({error})") from None
    for name, tensor in tensors.items():
        if not tensor.isfinite().all():
            raise ValueError(f"{path} is damaged: {name} holds NaN or infinity")
    return Contents(metadata["kind"], settings, tensors)
