"""The parts of unrolled ADMM networks: your own, and the shipped ones except ``"photons"``."""

from torchcsc.unrolling.frame import tight_frame
from torchcsc.unrolling.stage import Stage
from torchcsc.unrolling.wiener import WienerStep

__all__ = ["Stage", "WienerStep", "tight_frame"]
