"""What the command line chose."""

from pathlib import Path
from typing import NamedTuple, TypeVar

T = TypeVar("T")


class Setting(NamedTuple):
    quick: bool
    image: Path | None
    threads: int
    device: str

    def pick(self, full: T, quick: T) -> T:
        return quick if self.quick else full
