"""Convolutional sparse coding with correct boundaries, as a differentiable PyTorch layer.

The public names are listed in ``__init__.pyi``. Each is imported when it is first used, so that
the command can answer ``--help`` without torch.
"""

import lazy_loader

from torchcsc import _compat  # noqa: F401

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
_SUBMODULES = ("interop", "kernel", "learning", "physics", "plot", "terms", "unrolling")
__all__ = [name for name in _names if name not in _SUBMODULES]
