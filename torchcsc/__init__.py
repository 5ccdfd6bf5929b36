"""Convolutional sparse coding with correct boundaries, as a differentiable PyTorch layer."""

from torchcsc.dictionary import Dictionary
from torchcsc.layer import MaskedCSC
from torchcsc.operators.shrinkage import soft_threshold
from torchcsc.solution import Solution
from torchcsc.solvers.implicit import ConvergenceWarning

__all__ = ["ConvergenceWarning", "Dictionary", "MaskedCSC", "Solution", "soft_threshold"]
