"""One record for each shipped model. Files, ``Deblur`` and training all look models up here."""

from typing import Any, NamedTuple

from torchcsc.layer import MaskedCSC
from torchcsc.models.photo.network import PhotoCSC
from torchcsc.models.photo.restorer import PhotoRestorer
from torchcsc.models.photons.network import PhotonCSC
from torchcsc.models.photons.restorer import PhotonRestorer
from torchcsc.models.restorer import Restorer
from torchcsc.models.unrolled.admm import TunedCSC
from torchcsc.models.unrolled.network import UnrolledCSC
from torchcsc.models.unrolled.restorer import LayerRestorer, WhiteNoiseRestorer

Model = UnrolledCSC | TunedCSC | PhotoCSC | PhotonCSC


class Record(NamedTuple):
    kind: str  # the name of its architecture in stored files
    network: type[Model]
    restorer: type[Restorer]  # It prepares images for the network.


# The key names the weights in the folder weights/, whose content never changes.
SHIPPED = {
    "unrolled": Record("unrolled", UnrolledCSC, WhiteNoiseRestorer),
    "unrolled-plain": Record("unrolled", UnrolledCSC, WhiteNoiseRestorer),
    "admm": Record("admm", TunedCSC, WhiteNoiseRestorer),
    "photo": Record("photo", PhotoCSC, PhotoRestorer),
    "photo-2": Record("photo", PhotoCSC, PhotoRestorer),
    "photons": Record("photons", PhotonCSC, PhotonRestorer),
}
DEFAULTS = {2: "photo-2", 3: "photons"}  # what "auto" stands for, in images and in volumes


def record_of(model: Any) -> Record | None:
    """Return the record of a shipped model with the same architecture, if there is one."""
    return next((x for x in SHIPPED.values() if isinstance(model, x.network)), None)


def restorer_for(model: Any) -> Restorer:
    if record := record_of(model):
        return record.restorer(model)
    if isinstance(model, MaskedCSC):
        return LayerRestorer(model)
    raise TypeError(
        f"model must be a name, a path, a MaskedCSC or an UnrolledCSC, got {type(model).__name__}"
    )
