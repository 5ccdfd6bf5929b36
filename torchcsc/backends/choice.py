"""The table of back ends, and the choice among them."""

from torchcsc.backends.bank import Bank, Request
from torchcsc.backends.cells import CellBank
from torchcsc.backends.conv import ConvBank
from torchcsc.backends.direct import DirectBank
from torchcsc.backends.fourier import FourierBank
from torchcsc.backends.matrices import MatrixBank
from torchcsc.backends.tiled import TiledBank
from torchcsc.backends.triton import TritonBank

# "auto" takes the first that can do the work and suits it.
BANKS = (CellBank, DirectBank, MatrixBank, ConvBank, TiledBank, TritonBank, FourierBank)
# Of those that share a name, the last is the most general.
NAMED: dict[str, type[Bank]] = {bank.name: bank for bank in BANKS}
BACKENDS = ("auto", *sorted(NAMED))


def choose_bank(request: Request, backend: str = "auto") -> type[Bank]:
    """Return the back end for the request, or raise if the named one cannot do it."""
    if backend == "auto":
        for bank in BANKS:
            if bank.obstacle(request) is None and bank.suits(request):
                return bank
    if obstacle := NAMED[backend].obstacle(request):
        raise ValueError(f"backend={backend!r} cannot run: {obstacle}; use 'auto' or 'fft'")
    return NAMED[backend]


def linear_bank(request: Request, backend: str = "auto") -> Bank:
    """Build a back end for ``analyse`` and ``synthesise``, which overwrites no argument."""
    request = request._replace(recording=True, has_prox=False, has_threshold_maps=False)
    return choose_bank(request, backend).build(request)
