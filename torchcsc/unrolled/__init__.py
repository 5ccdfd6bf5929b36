"""The learned models, and the parts of their stages."""

from torchcsc.unrolled.network import UnrolledCSC

__all__ = ["UnrolledCSC"]
