"""The syntax of option values."""

import math
import os
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

# How many numbers each takes, at least and at most. A Gaussian takes one, to refuse "gaussian:1,5".
_USAGES = {
    "gaussian": (1, 1, "gaussian:SIGMA, such as gaussian:1.5"),
    "disk": (1, 1, "disk:RADIUS, such as disk:2.5"),
    "motion": (1, 2, "motion:LENGTH,ANGLE, such as motion:15,30"),
    "moffat": (1, 2, "moffat:FWHM,BETA, such as moffat:3.5,2.5"),
    "airy": (1, 1, "airy:RADIUS, such as airy:2.5"),
    "point": (2, 2, "point:X,Y in pixels from the top left corner, such as point:640,215"),
    "microscope": (
        5,
        5,
        "microscope:NA,NM,INDEX,SLICE,PIXEL, such as microscope:1.4,520,1.515,300,130",
    ),
}
_NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"


def psf(text: str) -> Any:
    """Parse ``--psf`` into a tensor, the path of an existing file, or a request to find it."""
    from torchcsc.psf import builders
    from torchcsc.psf.blind.estimate import Search
    from torchcsc.psf.blind.families import BUILDERS
    from torchcsc.restoration.stars import Stars

    name, colon, rest = text.partition(":")
    name = name.strip().lower()
    known = name in _USAGES or (name in ("auto", "stars") and not colon)
    if os.path.exists(text) and not (known and os.path.isdir(text)):
        return Path(text)
    if name in ("auto", *BUILDERS) and not colon:
        return Search(None if name == "auto" else name)
    if name in ("stars", "moffat") and not colon:
        return Stars(moffat=name == "moffat")
    if not known:
        raise ArgumentTypeError(
            f"there is no file {text!r}; expected a file, auto, or numbers after one of "
            + ", ".join(f"{name}:" for name in _USAGES)
            + "; or stars"
        )
    least, most, usage = _USAGES[name]
    words = [word.strip() for word in rest.split(",")]
    if not least <= len(words) <= most or not all(re.fullmatch(_NUMBER, word) for word in words):
        raise ArgumentTypeError(f"expected {usage}, got {text!r}")
    numbers: list[Any] = list(map(float, words))
    if name == "point":
        if not all(0 <= x < 1e9 for x in numbers):
            raise ArgumentTypeError(f"expected {usage}, got {text!r}")
        return Search(point=(round(numbers[0]), round(numbers[1])))
    if name == "microscope":
        numbers[3:] = [tuple(numbers[3:])]
    try:
        return getattr(builders, f"{name}_psf")(*numbers)
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None


def _number(text: str, expected: str, valid: Callable[[float], bool]) -> float:
    if re.fullmatch(_NUMBER, text.strip()) and math.isfinite(float(text)) and valid(float(text)):
        return float(text)
    raise ArgumentTypeError(f"expected {expected}, got {text!r}")


# Images are restored in float32, which holds magnitudes from 1e-38 to 3e38.
number = partial(_number, expected="a number from -1e30 to 1e30", valid=lambda x: abs(x) <= 1e30)
factor = partial(_number, expected="a number from 0.001 to 1000", valid=lambda x: 1e-3 <= x <= 1e3)
noise = partial(_number, expected="0 to 1e30, such as 0.01", valid=lambda x: 0 <= x <= 1e30)
positive = partial(_number, expected="a number above 0, such as 1.5", valid=lambda x: x > 0)


def count(text: str) -> int:
    return int(_number(text, "a number, 1 or more, such as 5000 or 1e9", lambda x: x >= 1))


def region(text: str) -> tuple[int, ...] | Path:
    if os.path.isfile(text):
        return Path(text)
    numbers = [number.strip() for number in text.split(",")]
    if len(numbers) != 4 or not all(re.fullmatch("[0-9]{1,10}", n) for n in numbers):
        raise ArgumentTypeError(f"expected LEFT,TOP,WIDTH,HEIGHT in pixels or a file, got {text!r}")
    return tuple(map(int, numbers))


def byte_count(text: str) -> int:
    match = re.fullmatch(rf"({_NUMBER}) *(?:([kmgt])(i?))?b?", text.strip().lower())
    if match:
        number, prefix, binary = match.groups()
        size = float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " ")
        if 1 <= size < math.inf:
            return int(size)
    raise ArgumentTypeError(f"expected a size such as 500MB or 2GB, got {text!r}")


def path(text: str) -> str:
    """Refuse an empty path. It stays a string, since ``Path`` would drop a closing slash."""
    if not text:
        raise ArgumentTypeError("expected a path, got an empty string")
    return text
