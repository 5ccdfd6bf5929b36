"""Point spread functions: of common blurs, of stars and beads, and in ``blind`` unknown ones."""

from torchcsc import _compat

__getattr__ = _compat.old_names(__name__)
