"""Saving and loading dictionaries and trained models, and finding the shipped ones."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch.nn.utils import parametrize

from torchcsc.dictionary import Dictionary, DictionaryLike, as_scales, default_alpha
from torchcsc.files import tensor_file
from torchcsc.files.tensor_file import Contents, PathLike
from torchcsc.layer import MaskedCSC
from torchcsc.models.registry import DEFAULTS, KINDS, SHIPPED, Model, record_for_file, record_of
from torchcsc.ops.scales import layout_of, split_scales
from torchcsc.parameters import UnitNorm
from torchcsc.runtime import weights_folder

SHIPPED_DICTIONARIES = ("paper", "colour")
UNCONSTRAINED = "parametrizations.dictionary.original"  # the filters of a layer with unit_norm


def load_dictionary(source: PathLike = "paper") -> Dictionary:
    """Read a dictionary file. The default is shipped: a smooth filter and 96 learned ones.

    Example:
        >>> load_dictionary()
        Dictionary((1, 1, 64, 64), (16, 1, 8, 8), (32, 1, 12, 12), (48, 1, 16, 16))
    """
    path = locate("source", source, SHIPPED_DICTIONARIES)
    _, settings, tensors = tensor_file.read(path, ("dictionary",))
    with complete(path):
        filters = tuple(tensors[f"filters.{index}"] for index in range(settings["scales"]))
        return Dictionary(filters, tensors["alpha"])


def save_dictionary(dictionary: DictionaryLike, path: PathLike) -> None:
    """Write a dictionary atomically, replacing any file at ``path``."""
    scales = as_scales(dictionary)
    alpha = default_alpha(dictionary)
    tensors = {f"filters.{index}": scale for index, scale in enumerate(scales)}
    contents = Contents("dictionary", {"scales": len(scales)}, tensors | {"alpha": alpha})
    tensor_file.write(path, contents)


def load_model(source: PathLike = "unrolled") -> Model:
    """Read a trained model: a file, or ``"auto"``, ``"photo"``, ``"unrolled"`` and so on."""
    if torch.get_default_device().type == "meta":  # Weights cannot be copied into a model there.
        with torch.device("cpu"):
            return load_model(source).to("meta")
    path = locate("model", DEFAULTS[2] if source == "auto" else source, tuple(sorted(SHIPPED)))
    kind, settings, tensors = tensor_file.read(path, KINDS)
    # Building a model draws initial weights, which must not disturb the caller's random numbers.
    with complete(path), torch.random.fork_rng(devices=[]):
        layout = tuple((count, tuple(kernel)) for count, kernel in settings["layout"])
        network = record_for_file(kind, settings).network
        arguments = {k: settings[k] for k in network.stored_arguments if k in settings}
        filters = tensors[UNCONSTRAINED if UNCONSTRAINED in tensors else "dictionary"]
        if network is MaskedCSC:  # The tensors bring the values of λ, α and ρ.
            arguments |= {"lam": "auto" if "lam" in settings["automatic"] else 1.0}
            arguments |= {"rho": None if "rho" in settings["automatic"] else 1.0}
            arguments |= {"alpha": tensors["alpha_base"], "unit_norm": UNCONSTRAINED in tensors}
        model = network(split_scales(filters, layout), **arguments)
        model = model if filters.is_complex() else model.to(filters.dtype)
        model.load_state_dict(tensors)
        if network is MaskedCSC:
            model._tight = settings["tight"]
    return model


def save_model(model: Model, path: PathLike) -> None:
    """Write a ``MaskedCSC``, an ``UnrolledCSC`` or any model from ``load_model``, atomically."""
    record = record_of(model)
    if record is None:
        raise TypeError(
            "model must be a MaskedCSC or an UnrolledCSC, or come from load_model; got "
            f"{type(model).__name__}. Store other modules by their state_dict"
        )
    if callable(model.init):
        raise ValueError("model has a function as init, which a file cannot hold; use a named one")
    if part := custom_part(model):
        raise ValueError(f"a file cannot hold the model's own {part}; store its state_dict")
    settings = {name: getattr(model, name) for name in model.stored_arguments}
    settings |= dict(record.settings) | {"layout": layout_of(model.scales())}
    if record.network is MaskedCSC:
        automatic = ["lam"] * isinstance(model.lam, str) + ["rho"] * (model.rho is None)
        settings |= {"automatic": automatic, "tight": model._tight}
    tensor_file.write(path, Contents(record.kind, settings, model.state_dict()))


def custom_part(model: Any) -> str | None:
    """Name a part of the model that is the user's code, and so cannot be written to a file."""
    record, kind = record_of(model), parametrize.type_before_parametrizations(model)
    if record is None or (record.network is MaskedCSC and kind is not MaskedCSC):
        return "class"
    constraints = [x for chain in getattr(model, "parametrizations", {}).values() for x in chain]
    is_custom = {
        "init": callable(model.init),
        "fidelity": not isinstance(getattr(model, "fidelity", ""), str),
        "penalty": getattr(model, "penalty", None) is not None,
        "thresholds": getattr(model, "thresholds", None) is not None and not model.reweighting,
        "build_stages": getattr(kind, "build_stages", None)
        is not getattr(record.network, "build_stages", None),
        "parametrization": any(not isinstance(x, UnitNorm) for x in constraints),
    }
    return next((name for name, custom in is_custom.items() if custom), None)


def locate(argument: str, source: PathLike, shipped: tuple[str, ...]) -> Path:
    if source in shipped:
        return weights_folder() / f"{source}.safetensors"
    path = Path(source)
    if isinstance(source, str) and source == path.stem and not path.exists():
        names = ", ".join(map(repr, ("auto",) * (argument == "model") + shipped))
        raise ValueError(f"{argument} must be {names} or the path of a file, got {source!r}")
    return path


@contextmanager
def complete(path: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        detail = " ".join(str(error).split())
        raise ValueError(
            f"{path} is damaged: its contents do not fit together ({detail})"
        ) from None
