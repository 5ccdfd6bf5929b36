"""The syntax of option values."""

import math
import os
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from pathlib import Path

from torch import Tensor

from torchcsc.deblur.psf import disk_psf, gaussian_psf, motion_psf

# A Gaussian takes no second number, which would let "gaussian:1,5" pass for something else.
_BUILDERS: dict[str, tuple[Callable[..., Tensor], int, str]] = {
    "gaussian": (gaussian_psf, 1, "gaussian:SIGMA, such as gaussian:1.5"),
    "disk": (disk_psf, 1, "disk:RADIUS, such as disk:2.5"),
    "motion": (motion_psf, 2, "motion:LENGTH,ANGLE, such as motion:15,30"),
}
_NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"


def psf(text: str) -> Tensor | Path:
    """A built PSF, or the path of a file that exists."""
    name, _, rest = text.partition(":")
    builder = _BUILDERS.get(name.strip().lower())
    if os.path.exists(text) and not (builder and os.path.isdir(text)):
        return Path(text)
    if builder is None:
        raise ArgumentTypeError(
            f"there is no file {text!r}; "
            "expected a file, gaussian:SIGMA, disk:RADIUS or motion:LENGTH,ANGLE"
        )
    build, most, usage = builder
    numbers = [number.strip() for number in rest.split(",")]
    if len(numbers) > most or not all(re.fullmatch(_NUMBER, number) for number in numbers):
        raise ArgumentTypeError(f"expected {usage}, got {text!r}")
    try:
        return build(*map(float, numbers))
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None


def noise(text: str) -> float:
    if not re.fullmatch(_NUMBER, text.strip()) or not 0 <= float(text) < math.inf:
        raise ArgumentTypeError(f"expected a number, 0 or more, such as 0.01, got {text!r}")
    return float(text)


def count(text: str) -> int:
    if not re.fullmatch(_NUMBER, text.strip()) or not 1 <= float(text) < math.inf:
        raise ArgumentTypeError(f"expected a number, 1 or more, such as 5000 or 1e9, got {text!r}")
    return int(float(text))


def byte_count(text: str) -> int:
    match = re.fullmatch(rf"({_NUMBER}) *(?:([kmgt])(i?))?b?", text.strip().lower())
    if match:
        number, prefix, binary = match.groups()
        size = float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " ")
        if 1 <= size < math.inf:
            return int(size)
    raise ArgumentTypeError(f"expected a size such as 500MB or 2GB, got {text!r}")


def path(text: str) -> str:
    """Left as text, since a closing slash has a meaning; an unset shell variable has none."""
    if not text:
        raise ArgumentTypeError("expected a path, got an empty string")
    return text
