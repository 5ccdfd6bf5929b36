"""Parameters that stay valid under any optimiser step, and modules that can be stored."""

import copy
import weakref
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, fx, nn
from torch.nn import functional
from torch.nn.utils import parametrize
from torch.utils._pytree import tree_leaves

from torchcsc import _compat
from torchcsc.ops.scales import Layout, Scales, split_scales, unit_norm
from torchcsc.runtime import has_float64, has_values, working_dtype

LOG_LIMIT = 12.0
PICKLE_VERSION = 3
TERMS = ("fidelity", "penalty")
Module = TypeVar("Module", bound=nn.Module)
# For each module on the host: its weights when they were last sent to a device, and those there.
_sent: weakref.WeakKeyDictionary[nn.Module, tuple[Tensor, Tensor]] = weakref.WeakKeyDictionary()


class StageParameters(NamedTuple):
    lam: Tensor  # λα: (stages, filters)
    rho: Tensor  # each filter's penalty, or for ISTA one over its step: (stages, filters)
    data_rho: Tensor  # that of the data term: (stages,)

    def summary(self) -> str:
        """Describe the range of λ and ρ over the stages, by the median of the filters."""
        fields = []
        for name, values in (("lam", self.lam), ("rho", self.rho)):
            medians = values.detach().cpu().float().median(1).values
            ends = dict.fromkeys(f"{float(x):.4g}" for x in (medians.min(), medians.max()))
            fields.append(f"{name}={' to '.join(ends)}")
        return ", ".join(fields)


def positive(log: Tensor) -> Tensor:
    """``exp``, held in a range that float32 can square and divide by."""
    return log.to(working_dtype(log.dtype)).clamp(-LOG_LIMIT, LOG_LIMIT).exp()


def frozen_on(
    module: "DictionaryModule", device: torch.device, dtype: torch.dtype
) -> "DictionaryModule":
    """Return a frozen model, or a copy of it, on that device and in that dtype.

    A model that learns stays where it is. In half precision it is widened, with its gradients.
    """
    dtype = torch.float32 if dtype == torch.float64 and not has_float64(device) else dtype
    if (module.dictionary.dtype, module.dictionary.device) == (dtype, device):
        return module
    learns = any(x.requires_grad for x in (*module.parameters(), *module.buffers()))
    if not learns:
        return copy_on(module, device, dtype)
    weights = (*module.parameters(), *module.buffers())
    wide = {id(x): x.float() for x in weights if x.dtype in (torch.float16, torch.bfloat16)}
    return copy.deepcopy(module, {id(x): x for x in weights} | wide) if wide else module


def copy_on(module: Module, device: torch.device, dtype: torch.dtype) -> Module:
    """Return a copy of a frozen module, on that device and in that dtype.

    Weights on the host go to a device in one piece, and not again until they change.
    """
    weights = [x for x in (*module.parameters(), *module.buffers()) if x.is_floating_point()]
    if device.type == "cpu" or not (weights[0].is_cpu and has_values(weights[0])):
        return copy.deepcopy(module).to(device, dtype)
    # Each tensor starts at a multiple of 256 bytes, where a device reads it fastest.
    pieces = [functional.pad(x.flatten().to(dtype), (0, -x.numel() % 64)) for x in weights]
    flat, place = torch.cat(pieces), torch.empty(0, device=device, dtype=dtype)
    old, sent = _sent.get(module, (flat[:0], place))
    if (sent.device, sent.dtype) != (place.device, dtype) or not old.equal(flat):
        with torch.inference_mode(False):
            _sent[module] = flat, (sent := flat.to(device))
    copies = {}
    for x, piece in zip(weights, sent.split([len(piece) for piece in pieces]), strict=True):
        piece = piece[: x.numel()].view(x.shape)
        copies[id(x)] = nn.Parameter(piece, False) if isinstance(x, nn.Parameter) else piece
    return copy.deepcopy(module, copies).to(device)


class UnitNorm(nn.Module):
    def forward(self, filters: Tensor) -> Tensor:
        return unit_norm(filters)


class StorableModule(nn.Module):
    """Refuses a ``state_dict`` from a newer release, and pickles even when parametrized."""

    _version = 1  # torch records this in every state_dict

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Run the module. For ``torch.fx``, which cannot follow a solver, it is a leaf."""
        proxy = next((x for x in (*args, *kwargs.values()) if isinstance(x, fx.Proxy)), None)
        if proxy is not None and isinstance(tracer := proxy.tracer, fx.Tracer):
            is_leaf = tracer.is_leaf_module
            vars(tracer)["is_leaf_module"] = lambda module, name: (
                module is self or is_leaf(module, name)
            )
            try:
                return super().__call__(*args, **kwargs)
            finally:
                del vars(tracer)["is_leaf_module"]
        return super().__call__(*args, **kwargs)

    def _hold(self, name: str, value: Tensor, learn: bool) -> None:
        """Register a parameter, or a buffer; a tensor that needs gradients is kept connected."""
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        elif value.requires_grad and not learn:
            self.register_buffer(name, value)
        else:  # safetensors refuses a tensor that is not contiguous.
            own = value.detach() if learn else value
            own = own.clone(memory_format=torch.contiguous_format)
            if learn:
                self.register_parameter(name, nn.Parameter(own))
            else:
                self.register_buffer(name, own)

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *rest: Any) -> None:
        version = metadata.get("version", 1)
        if version > self._version:
            raise ValueError(
                f"state_dict has format version {version}, but this torchcsc reads up to "
                f"{self._version}; upgrade torchcsc"
            )
        _compat.upgrade_state_dict(self, state, prefix, metadata)
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    def __reduce_ex__(self, protocol: Any) -> Any:
        # torch refuses to pickle a parametrized module, so store it bare and parametrize again.
        state = {**nn.Module.__getstate__(self), "_format_version": PICKLE_VERSION}
        chains: dict[str, list[nn.Module]] = {}
        if parametrize.is_parametrized(self):
            for store in ("_modules", "_parameters", "_buffers"):
                state[store] = dict(state[store])
            for name, chain in state["_modules"].pop("parametrizations").items():
                if not chain.is_tensor:
                    raise RuntimeError(
                        f"{name} is parametrized by several tensors, as under weight_norm, which "
                        "cannot be pickled; store the state_dict"
                    )
                store = "_parameters" if isinstance(chain.original, nn.Parameter) else "_buffers"
                state[store][name], chains[name] = chain.original, list(chain)
        kind = parametrize.type_before_parametrizations(self)
        return object.__new__, (kind,), {**state, "_chains": chains}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format_version", 1)
        if version > PICKLE_VERSION:
            raise ValueError("this module was pickled by a newer release; upgrade torchcsc")
        chains = state.pop("_chains", {})
        super().__setstate__(state)
        if version < PICKLE_VERSION:
            _compat.upgrade_pickle(self)
        for name, chain in chains.items():
            original = getattr(self, name).detach().clone()
            for link in chain:
                parametrize.register_parametrization(self, name, link)
            with torch.no_grad():  # Registering applies any right_inverse a second time.
                self.get_submodule(f"parametrizations.{name}").load_state_dict(
                    {"original": original}, strict=False
                )


class TermParameters(StorableModule):
    """Holds the parameters and modules of a term that is no module itself, so torch finds them."""

    def __init__(self, parts: dict[str, nn.Parameter | nn.Module]) -> None:
        super().__init__()
        self.names = tuple(parts)
        for name, part in parts.items():
            setattr(self, name, part)


def term_of(layer: nn.Module, name: str) -> Any:
    """Return a layer's fidelity or penalty, with the parameters that the layer holds now.

    ``torch.func.functional_call`` and ``load_state_dict(assign=True)`` replace those.
    """
    term, holder = getattr(layer, name), getattr(layer, f"{name}_parameters", None)
    if holder is not None:
        term = copy.copy(term)
        for part in holder.names:
            object.__setattr__(term, part, getattr(holder, part))  # The term may be frozen.
    return term


def tensors_of(term: object) -> list[Tensor]:
    """Return the tensors among a term's attributes, and those in its modules."""
    parts = [term, *tree_leaves(list(getattr(term, "__dict__", {}).values()))]
    held = [x for part in parts if isinstance(part, nn.Module) for x in part.parameters()]
    return [part for part in parts if isinstance(part, Tensor)] + held


class DictionaryModule(StorableModule):
    """A module whose result is a sum of filters, which it holds stacked in one tensor."""

    dictionary: Tensor
    padding: int | str
    _layout: Layout

    def __setattr__(self, name: str, value: Any) -> None:
        """Register the parameters of a fidelity or a penalty, and drop those of the last one."""
        if name in TERMS:
            self._modules.pop(name, None)
            self._modules.pop(f"{name}_parameters", None)
            attributes = {} if isinstance(value, nn.Module) else getattr(value, "__dict__", {})
            parts = {k: v for k, v in attributes.items() if isinstance(v, nn.Parameter | nn.Module)}
            if parts:
                self.add_module(f"{name}_parameters", TermParameters(parts))
        super().__setattr__(name, value)

    def scales(self, stacked: Tensor | None = None) -> Scales:
        """``dictionary``, or a tensor laid out like it, as groups of filters of one size."""
        return split_scales(self.dictionary if stacked is None else stacked, self._layout)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        # In a Hugging Face model, post_init gives random weights to every module without this flag.
        for module in self.modules():
            vars(module)["_is_hf_initialized"] = True

    def takes_noise(self) -> bool:
        """Return whether ``solve`` can be told the noise level."""
        return True

    def working_maps(self) -> int:
        """How many maps of the grid's size a solve without gradients holds, at most."""
        return 6 * len(self.dictionary) + 40 * self.dictionary.shape[1]
