"""All that exists only so that the files and programs of earlier releases keep working.

It runs when something is loaded: an old module path, a pickle, a ``state_dict`` or a checkpoint.
Every part of the package may call it, so it names the others in strings and imports none.
"""

import gc
import importlib
import sys
import warnings
import weakref
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each old module, and those that now hold its contents.
MODULES = {
    "arrays": ["restoration.arrays"],
    "convert": ["convert.layer"],
    "deblur": ["restoration.deblur"],
    "deblur.arrays": ["restoration.arrays"],
    "deblur.module": ["restoration.deblur"],
    "deblur.noise": ["ops.noise"],
    "deblur.planes": ["models.restorer"],
    "deblur.psf": ["psf.builders"],
    "models.photo.gamma": ["models.photo.preparation.gamma"],
    "models.photo.noise": ["models.photo.preparation.noise"],
    "models.unrolled.network": ["unrolling.network"],
    "models.unrolled.reweighting": ["unrolling.reweighting"],
    "models.unrolled.schedule": ["unrolling.schedule"],
    "noise": ["ops.noise"],
    "operators": [],
    "operators.boundary": ["ops.boundary"],
    "operators.geometry": ["ops.geometry"],
    "operators.shrinkage": ["ops.shrinkage"],
    "psf": ["psf.builders"],
    "solution": ["solvers.solution"],
    "solvers.problem": ["solvers.state", "_compat"],
    "stages": ["unrolling.schedule", "unrolling.reweighting"],
    "stand_in": ["convert.layer"],
    "storage": ["files.weights"],
    "tuned": ["models.unrolled.admm"],
    "unrolled": ["unrolling.network"],
    "unrolled.admm": ["models.unrolled.admm"],
    "unrolled.network": ["unrolling.network"],
    "unrolled.photo": [],
    "unrolled.photo.appraisal": ["models.photo.preparation.noise"],
    "unrolled.photo.coder": ["models.photo.coder", "models.blocks"],
    "unrolled.photo.curve": ["models.photo.preparation.gamma"],
    "unrolled.photo.network": ["models.photo.network"],
    "unrolled.photons": ["models.photons.network"],
    "unrolled.reweighting": ["unrolling.reweighting"],
    "unrolled.schedule": ["unrolling.schedule"],
}
CLASSES = {
    "Appraiser": "NoiseEstimator",
    "CurveJudge": "GammaClassifier",
    "Hints": "Options",
    "Penalties": "Rho",
    "StandIn": "CSCConv",
}
# The parts of the model for photographs, as they were named in format version 1.
PHOTO_PARTS = {
    "appraiser": "noise_estimator",
    "curve_judge": "gamma_classifier",
    "from_clues": "from_conditioning",
    "from_sizes": "from_magnitudes",
    "judge": "mlp",
    "laws": "hypernetwork",
    "to_doubt": "to_log_weights",
    "votes": "cnn",
}
# The attributes that old pickles of each class may lack.
ATTRIBUTES: dict[str, dict[str, Any]] = {
    "MaskedCSC": {"stride": 1, "dilation": 1, "groups": 1, "fidelity": "l2", "penalty": None}
    | {"_tight": False, "_automatic_lam": False},
    "UnrolledCSC": {"stride": 1, "fidelity": "l2", "thresholds": None, "penalty": None}
    | {"method": "md", "nonnegative": False, "groups": 1, "analysis_dictionaries": ()},
    "CSCConv": {"padding_mode": "zeros", "_unchecked_name": None},
    "PhotoCSC": {"consistent": True},
    "Deblur": {"operator": None, "ndim": 2},
}


def old_names(module: str) -> Callable[[str], Any]:
    """Return the ``__getattr__`` of a module, which finds what it once held."""

    def find(name: str) -> Any:
        homes = [] if name.startswith("_") else MODULES[module.removeprefix("torchcsc.")]
        for home in map(_imported, homes):
            if hasattr(home, present := CLASSES.get(name, name)):
                return getattr(home, present)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _Finder(MetaPathFinder, Loader):
    """Imports the modules that no longer exist."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        package, _dot, old = name.partition(".")
        moved = package == "torchcsc" and old in MODULES
        return ModuleSpec(name, self, is_package=True) if moved else None

    def exec_module(self, module: ModuleType) -> None:
        homes = map(_imported, MODULES[module.__name__.removeprefix("torchcsc.")])
        names = [name for home in homes for name in vars(home) if not name.startswith("_")]
        vars(module).update(__getattr__=old_names(module.__name__), __all__=names)


sys.meta_path.append(_Finder())


class Problem:
    """Unpickles the problem of a ``Solution``, whose fields once included the data term's."""

    def __new__(cls, scales: Any, signal: Any, weight: Any, sparsity: Any, *rest: Any) -> Any:
        names = "blur", "nonnegative", "geometry", "frame", "fidelity", "penalty", "sampling"
        fields = dict(zip(names, rest, strict=False))
        own = {
            name: fields.pop(name) for name in ("blur", "fidelity", "sampling") if name in fields
        }
        data = _imported("solvers.data_term").DataTerm(signal, weight, **own)
        if data.sampling and data.sampling.is_lattice() and fields["geometry"].phases == 1:
            data.lattice = data.sampling
        return _imported("solvers.objective").Problem(scales, data, sparsity, **fields)


def upgrade_pickle(module: Any) -> None:
    """Bring a module from a pickle of version 1 or 2 up to date."""
    kinds, own = _kinds(module), vars(module)
    for kind in kinds:
        for name, value in ATTRIBUTES.get(kind, {}).items():
            if not hasattr(module, name):
                own[name] = value
    if "MaskedCSC" in kinds or "UnrolledCSC" in kinds:  # This registers the terms' parameters.
        module.fidelity, module.penalty = module.fidelity, module.penalty
    if "CSCConv" in kinds and "last_peaks" in module._buffers:
        _keep_uncounted_step(module, module.dictionary, module._buffers.pop("last_peaks"))
    if "Downsample" in kinds:
        module.offset = (module.factor - 1) // 2
    if "PhotoCSC" in kinds:
        for part in list(module.modules()):
            part._modules = {PHOTO_PARTS.get(k, k): v for k, v in part._modules.items()}
        if own.pop("sparse", False):
            module.__class__ = _imported("models.photo.network").Photo2CSC
            for coder in module.coders:
                coder.__class__ = module.coder
            module.add_grain_estimator()
    if "Deblur" in kinds:
        search = own.pop("_search", _imported("psf.blind.estimate").Search())
        own["_search"] = search if own.pop("_blind", False) else None
        own["_options"] = own.pop("_hints", _imported("models.restorer").Options())
        own["_is_default"] = own.pop("_any_shipped", False)


def upgrade_solution(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a pickled ``Solution`` under their present names."""
    return {"lam": None, "_codes": state.pop("codes", None)} | state


def upgrade_state_dict(module: Any, state: Any, prefix: str, metadata: Any) -> None:
    """Fit a module and the ``state_dict`` that it is about to load to each other."""
    kinds = _kinds(module)
    if "MaskedCSC" in kinds:
        _reshape_gains(module, state, prefix)
        if "version" in metadata:  # A layer that was trained on a roomier grid keeps it.
            module._tight = metadata.get("tight", False)
    if "CSCConv" in kinds and prefix + "steps_taken" in state and prefix + "gate" not in state:
        _drop_gate(module)
        if (peaks := state.pop(prefix + "last_peaks", None)) is not None:
            names = (f"{prefix}dictionary", f"{prefix}parametrizations.dictionary.original")
            _keep_uncounted_step(module, next(state[x] for x in names if x in state), peaks)
    if "TermParameters" in kinds and "version" not in metadata:  # They were not always stored.
        for key, value in module.state_dict(prefix=prefix).items():
            state.setdefault(key, value)
    if "PhotoCSC" in kinds:
        for key in [key for key in state if key.startswith(prefix)]:
            state[prefix + _photo_key(key.removeprefix(prefix))] = state.pop(key)
    if "Deblur" in kinds and module._is_default:
        _adopt_earlier_default(module, state, f"{prefix}model.")


def upgrade_checkpoint(state: dict[str, Any]) -> dict[str, Any]:
    """Name the weights from which a run started, where it recorded only ``"auto"``."""
    if state.get("recipe", {}).get("start") == "auto":
        second = any(key.endswith("momenta") for key in state["model"])
        state["recipe"]["start"] = "photo-2" if second else "photo"
    return state


def _reshape_gains(layer: Any, state: Any, prefix: str) -> None:
    """Give gains that were stored as scalars their one axis, in any optimiser's state as well."""
    for name in ("lam_log_gain", "alpha_log_gain", "rho_log_gain"):
        stored, own = state.get(prefix + name), getattr(layer, name)
        if hasattr(stored, "shape") and {stored.shape, own.shape} == {(), (1,)}:
            state[prefix + name] = stored.reshape(own.shape)
            _reshape_optimiser_state(own)


def _reshape_optimiser_state(parameter: Any) -> None:
    """Hook into all optimisers while the parameter lives, since a module cannot reach its own."""
    from torch.optim.optimizer import register_optimizer_step_pre_hook

    reference = weakref.ref(parameter)

    def reshape(optimiser: Any, *_: Any) -> None:
        if (own := reference()) is not None and (state := optimiser.state.get(own)):
            for name, value in state.items():
                if name != "step" and getattr(value, "ndim", own.ndim) != own.ndim:
                    state[name] = value.reshape(own.shape)

    weakref.finalize(parameter, register_optimizer_step_pre_hook(reshape).remove)


def _drop_gate(layer: Any) -> None:
    """Take a fade-in's gate from the layer and from any optimiser, whose stored state lacks it."""
    from torch.optim import Optimizer

    gate = layer._parameters.pop("gate", None)
    for found in () if gate is None else gc.get_objects():
        for group in (
            vars(found).get("param_groups", ()) if issubclass(type(found), Optimizer) else ()
        ):
            group["params"] = [x for x in group["params"] if x is not gate]


def _keep_uncounted_step(layer: Any, filters: Any, peaks: Any) -> None:
    """A fade-in once counted a step at its next call in training, if these peaks had moved."""
    if not filters.detach().abs().flatten(1).amax(1).equal(peaks):
        layer.register_forward_pre_hook(_count_one_step)


def _count_one_step(layer: Any, _: Any) -> None:
    hooks = layer._forward_pre_hooks
    keys = [key for key, hook in hooks.items() if hook is _count_one_step and layer.training]
    layer.steps_taken += bool(keys)
    for key in keys:
        del hooks[key]


def _adopt_earlier_default(deblur: Any, state: Any, prefix: str) -> None:
    """Give a ``Deblur(model="auto")`` the model that was the default when ``state`` was saved."""
    stored = {_photo_key(key.removeprefix(prefix)) for key in state if key.startswith(prefix)}
    if not stored or stored == deblur.model.state_dict().keys():
        return
    shipped = map(_imported("files.weights").load_model, _imported("models.registry").SHIPPED)
    model = next((x for x in shipped if stored == x.state_dict().keys()), None)
    if model is None:
        return
    trainable = any(parameter.requires_grad for parameter in deblur.model.parameters())
    if trainable:
        warnings.warn(
            "this state_dict is of an earlier default model, which replaces the present one; "
            "create optimisers after loading it, or name that model",
            stacklevel=2,
        )
    model.to(deblur.model.dictionary).requires_grad_(trainable)
    deblur.model = model.train(deblur.model.training)


def _photo_key(key: str) -> str:
    return ".".join(PHOTO_PARTS.get(part, part) for part in key.split("."))


def _kinds(module: Any) -> list[str]:
    """Return the names of this package's classes of which the module is an instance."""
    return [x.__name__ for x in type(module).__mro__ if x.__module__.startswith("torchcsc.")]


def _imported(name: str) -> ModuleType:
    return importlib.import_module(f"torchcsc.{name}")
