"""The methods that ``MaskedCSC`` offers, by name."""

from typing import NamedTuple

from torchcsc.solvers.splits import MaskDecoupling, MaskSimulation, Unmasked


class Method(NamedTuple):
    split: type[Unmasked] | None  # how ADMM treats the data term; FISTA has no split
    masks: str  # which it takes: "any", "binary" or "none"

    @property
    def is_admm(self) -> bool:
        return self.split is not None


METHODS = {
    "md": Method(MaskDecoupling, "any"),
    "ams": Method(MaskSimulation, "binary"),
    "unmasked": Method(Unmasked, "none"),
    "fista": Method(None, "any"),
}
