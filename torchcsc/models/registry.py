"""One record for each kind of model. Files, ``Deblur`` and training all look models up here."""

from typing import Any, NamedTuple

from torchcsc.layer import MaskedCSC
from torchcsc.models.photo.network import Photo2CSC, PhotoCSC
from torchcsc.models.photo.restorer import Photo2Restorer, PhotoRestorer
from torchcsc.models.photons.network import PhotonCSC
from torchcsc.models.photons.restorer import PhotonRestorer
from torchcsc.models.restorer import Restorer
from torchcsc.models.unrolled.admm import TunedCSC
from torchcsc.models.unrolled.restorer import LayerRestorer, WhiteNoiseRestorer
from torchcsc.unrolling.network import UnrolledCSC

Model = UnrolledCSC | MaskedCSC | PhotoCSC | PhotonCSC


class Record(NamedTuple):
    network: type[Model]
    restorer: type[Restorer]  # It prepares images for the network.
    kind: str  # In a file, this and the settings name the network.
    settings: tuple[tuple[str, Any], ...] = ()


RECORDS = (
    Record(UnrolledCSC, WhiteNoiseRestorer, "unrolled"),
    Record(TunedCSC, WhiteNoiseRestorer, "admm"),
    Record(MaskedCSC, LayerRestorer, "layer"),
    Record(Photo2CSC, Photo2Restorer, "photo", (("sparse", True),)),
    Record(PhotoCSC, PhotoRestorer, "photo"),
    Record(PhotonCSC, PhotonRestorer, "photons"),
)
KINDS = tuple(dict.fromkeys(record.kind for record in RECORDS))
# These name the weights in the folder weights/, whose content never changes.
SHIPPED = ("unrolled", "unrolled-2", "unrolled-plain", "admm", "photo", "photo-2", "photons")
DEFAULTS = {2: "photo-2", 3: "photons"}  # what "auto" stands for, in images and in volumes


def record_of(model: Any) -> Record | None:
    """Return the record of the model's class, or of its nearest base that has one."""
    return next((x for base in type(model).__mro__ for x in RECORDS if x.network is base), None)


def record_for_file(kind: str, settings: dict[str, Any]) -> Record:
    """Return the record of that kind whose settings the file has, the most specific first."""
    return next(
        x for x in RECORDS if x.kind == kind and all(s in settings.items() for s in x.settings)
    )


def restorer_for(model: Any) -> Restorer:
    if record := record_of(model):
        return record.restorer(model)
    raise TypeError(
        f"model must be a name, a path, a MaskedCSC or an UnrolledCSC, got {type(model).__name__}"
    )
