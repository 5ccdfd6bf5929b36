"""Finding usable images and pairs in folders, and holding some out for validation."""

import warnings
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import TypeVar

from torch import Tensor

from torchcsc.files import read_image
from torchcsc.files.tensor_file import PathLike
from torchcsc.simulate.scenes import random_crop as random_crop

T = TypeVar("T")


def usable_images(folder: PathLike, size: int) -> list[Path]:
    """List the images under ``folder`` that hold a ``size``² crop, and warn of each other file."""
    root = Path(folder)
    if not root.is_dir():
        raise NotADirectoryError(f"images must be a folder, got {root}")
    usable = []
    for path in sorted(root.rglob("*")):
        if not path.is_file() or path.name.startswith("."):
            continue
        try:
            image = read_image(path)
        except (OSError, ValueError) as error:
            warnings.warn(f"skipping {path}: {error}", stacklevel=2)
            continue
        if min(image.shape[1:]) < size:
            height, width = image.shape[1:]
            warnings.warn(f"skipping {path}: {width}×{height} is under {size}×{size}", stacklevel=2)
        elif not image.isfinite().all():
            warnings.warn(f"skipping {path}: it holds NaN or infinity", stacklevel=2)
        else:
            usable.append(path)
    if not usable:
        raise ValueError(f"{root} holds no readable image of at least {size}×{size} pixels")
    return usable


class FolderPairs:
    """The images in two folders whose names, apart from the suffix, and sizes are the same."""

    def __init__(self, degraded: PathLike, clean: PathLike) -> None:
        first, second = (_by_name(Path(folder)) for folder in (degraded, clean))
        self.paths = []
        for name in sorted(first.keys() | second.keys()):
            if name not in first or name not in second:
                found, other = (first[name], clean) if name in first else (second[name], degraded)
                warnings.warn(f"skipping {found}: {other} has no image {name}", stacklevel=2)
                continue
            shapes = [tuple(read_image(paths[name]).shape) for paths in (first, second)]
            if shapes[0] == shapes[1]:
                self.paths.append((first[name], second[name]))
            else:
                message = f"its shape is {shapes[0]}, but that of {second[name]} is {shapes[1]}"
                warnings.warn(f"skipping {first[name]}: {message}", stacklevel=2)
        if not self.paths:
            raise ValueError(f"no image in {degraded} has the name and size of one in {clean}")

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        return tuple(map(read_image, self.paths[index]))


def warn_if_paired(folder: PathLike, paths: Sequence[Path]) -> None:
    """Warn if two subfolders mostly hold the same names, as degraded and clean images would."""
    names: dict[Path, set[str]] = {}
    for path in paths:
        names.setdefault(Path(folder, path.relative_to(folder).parts[0]), set()).add(path.stem)
    subfolders = [path for path in names if path.is_dir()]
    for first, second in combinations(subfolders[:20], 2):
        if 2 * len(names[first] & names[second]) > len(names[first] | names[second]):
            warnings.warn(
                f"{first} and {second} hold the same names, but all are taken for clean images; "
                "if they are pairs, give the two folders to `torchcsc train pairs`",
                stacklevel=2,
            )
            return


def _by_name(folder: Path) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for path in usable_images(folder, 1):
        first = found.setdefault(path.relative_to(folder).with_suffix("").as_posix(), path)
        if first != path:
            warnings.warn(f"skipping {path}: {first} has the same name", stacklevel=2)
    return found


def read_grey(path: Path) -> Tensor:
    from torchvision.transforms.v2 import functional

    return functional.rgb_to_grayscale(read_image(path))


def read_channels(path: Path, channels: int) -> Tensor:
    """Read an image as grey, or with 3 channels as RGB."""
    return read_grey(path) if channels == 1 else read_image(path).expand(channels, -1, -1)


def hold_out(paths: Sequence[T], count: int) -> tuple[list[T], list[T]]:
    """Return the training images, and up to ``count`` evenly spaced validation images."""
    if len(paths) < 2:
        raise ValueError(f"training needs at least 2 images, one for validation; got {len(paths)}")
    held = list(paths[:: max(len(paths) // count, 4)][:count])
    return [path for path in paths if path not in held], held
