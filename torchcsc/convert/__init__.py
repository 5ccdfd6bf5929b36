"""Putting sparse coding layers in the place of a model's convolutions."""

import warnings
from collections.abc import Callable, Collection, Mapping
from fnmatch import fnmatchcase
from typing import Any

from torch import nn
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from torchcsc import _compat, checks
from torchcsc.convert.calibration import calibrate
from torchcsc.convert.layer import Convolution, CSCConv

Which = str | Collection[str] | Callable[[str, nn.Module], bool]
DEFAULTS: dict[str, Any] = {"method": "fista", "iterations": 2, "learn": ("dictionary",)}
FADE_STEPS = 200
__getattr__ = _compat.old_names(__name__)


def replace_convolutions(
    model: nn.Module,
    which: Which = "*",
    *,
    example: Any = None,
    preserve: bool | int = False,
    **options: Any,
) -> list[str]:
    """Replace convolutions in place by ``MaskedCSC`` layers with the same input and output shapes.

    Each layer starts from its convolution's weights, keeps its bias and its padding, and is frozen
    if the convolution was. Pruning, a norm or a tie of weights is dropped, with a warning. If
    anything fails, the model is left as it was.

    Args:
        model: Any module that holds ``Conv1d``, ``Conv2d`` or ``Conv3d`` layers.
        which: Their names, as in ``named_modules`` and with ``*`` for anything, or a function of
            the name and the convolution.
        example: A typical batch, or a tuple or dict of the model's arguments. The model runs on it
            once, in its present mode. Each layer gets a λ that makes about half its codes zero,
            unless ``lam`` is given, and a scale that gives its output the convolution's size.
            Without it, a λ that is too large for a layer stops the model from learning.
        preserve: Start as the convolutions, and fade the codes in over the first 200 optimiser
            steps in training mode, or over the number given. It needs ``example``. Otherwise the
            model computes something else at once, and needs training before it is used.
        options: For ``MaskedCSC``. The defaults here are two FISTA iterations and learned filters.

    Returns:
        The names of the layers that were replaced.

    Example:
        >>> import torch
        >>> from torchvision.models import resnet18
        >>> model, images = resnet18().eval(), torch.randn(2, 3, 32, 32)
        >>> before = model(images)
        >>> replace_convolutions(model, ["conv1", "layer2.0.conv*"], example=images, preserve=True)
        ['conv1', 'layer2.0.conv1', 'layer2.0.conv2']
        >>> torch.allclose(model(images), before, atol=1e-5)
        True
    """
    if isinstance(preserve, bool):
        fade_steps = FADE_STEPS * preserve
    else:
        fade_steps = checks.integer("preserve", preserve, 0)
    if fade_steps and example is None:
        raise ValueError("preserve needs example=, a typical batch to set lam and the scale from")
    chosen, settings = _chosen(model, which), DEFAULTS | options
    if fade_steps and "dictionary" not in (settings["learn"] or ()):
        raise ValueError(
            "preserve fades the codes in as the filters learn, so learn must include 'dictionary'"
        )
    # All are built before any is put in, and a shared convolution stays shared.
    layers: dict[Convolution, CSCConv] = {}
    for name, convolution in chosen.items():
        _check_replaceable(name, convolution, example is not None, bool(fade_steps))
        if convolution not in layers:
            _warn_of_lost_constraints(name, convolution, model)
            for hook in _constraint_hooks(convolution):  # Weights are stale until the next call.
                hook(convolution, ())
            layers[convolution] = CSCConv(convolution, name, fade_steps, **settings)
    _put(model, {name: layers[convolution] for name, convolution in chosen.items()})
    if example is not None and layers:
        try:
            calibrate(model, example, {layer: old for old, layer in layers.items()}, options)
        except BaseException:
            _put(model, chosen)
            raise
    return list(chosen)


def _chosen(model: nn.Module, which: Which) -> dict[str, Convolution]:
    modules = model.named_modules(remove_duplicate=False)
    found = {name: module for name, module in modules if name and isinstance(module, Convolution)}
    if callable(which):
        chosen = [name for name, module in found.items() if which(name, module)]
    else:
        patterns = [which] if isinstance(which, str) else which
        for pattern in patterns:
            if not any(fnmatchcase(name, pattern) for name in found):
                known = ", ".join(list(found)[:8]) + ", …" * (len(found) > 8) or "none"
                raise ValueError(
                    f"{pattern!r} names no convolution in the model, which has {known}"
                )
        chosen = [name for name in found if any(fnmatchcase(name, each) for each in patterns)]
    return {name: found[name] for name in chosen}


def _check_replaceable(
    name: str, convolution: Convolution, calibrate: bool, preserve: bool
) -> None:
    """Refuse a convolution, or warn of it, if it does what a layer in its place would not."""
    plain = next(x for x in (nn.Conv1d, nn.Conv2d, nn.Conv3d) if isinstance(convolution, x))
    kind, methods = type(convolution), ("forward", "_conv_forward")
    own = [x for x in methods if getattr(kind, x) is not getattr(plain, x)]
    subject, advice = f"{name!r} ({kind.__name__})", "leave it out with the argument which"
    obstacles = {
        "has no weights before its first call": nn.parameter.is_lazy(convolution.weight),
        f"has a {' and a '.join(own)} of its own": own and calibrate,
        "has forward hooks, whose effect preserve would lose": preserve
        and len(convolution._forward_hooks | convolution._forward_pre_hooks)
        > len(_constraint_hooks(convolution)),
    }
    for obstacle, applies in obstacles.items():
        if applies:
            raise ValueError(f"{subject} cannot be replaced, since it {obstacle}; {advice}")
    if own:
        message = f"{subject} has a {own[0]} of its own, which the new layer ignores; to keep it, "
        warnings.warn(message + advice, stacklevel=3)


def _constraint_hooks(convolution: Convolution) -> list[Any]:
    """Return the hooks by which pruning and the older norms compute a weight before each call."""
    kinds = BasePruningMethod, SpectralNorm, WeightNorm
    return [hook for hook in convolution._forward_pre_hooks.values() if isinstance(hook, kinds)]


def _warn_of_lost_constraints(name: str, convolution: Convolution, model: nn.Module) -> None:
    """The new layer gets a copy of the weights, and so none of what constrains or shares them."""
    chains = getattr(convolution, "parametrizations", {}).values()
    parts = *_constraint_hooks(convolution), *(link for chain in chains for link in chain)
    lost = [f"the constraint {type(part).__name__.lstrip('_')}" for part in parts]
    weights = {id(x) for key, x in convolution.named_parameters() if key != "bias"}
    inner = set(convolution.modules())
    for other, module in model.named_modules():
        if module not in inner and weights & set(map(id, module.parameters(recurse=False))):
            lost.append(f"its tie to {other!r}")
    if lost:
        warnings.warn(
            f"{name!r} keeps its present weights, but loses {' and '.join(lost)}; apply that again "
            "to the new layer's 'dictionary', or leave it out with the argument which",
            stacklevel=3,
        )


def _put(model: nn.Module, modules: Mapping[str, nn.Module]) -> None:
    for name, module in modules.items():
        parent, _, child = name.rpartition(".")
        setattr(model.get_submodule(parent), child, module)
