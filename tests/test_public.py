"""The public surface. Lines may be added to public_api.txt, and arguments appended; no more."""

import importlib
import inspect
from pathlib import Path

import torchcsc
from torchcsc.models.restorer import BlurEstimate

MODULES = (
    "torchcsc",
    "torchcsc.interop",
    "torchcsc.learning",
    "torchcsc.plot",
    "torchcsc.terms",
    "torchcsc.physics",
    "torchcsc.unrolling",
)
# The solvers use these members; docs/api.md says that they are not public.
INTERNAL = {"reach", "pattern", "scatter", "gather", "on_grid", "solve_normal", "change"}
INTERNAL |= {"takes_noise", "working_maps", "problem", "penalties", "E", "restart"}


def described(name, function):
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return f"{name}{signature.replace(parameters=bare, return_annotation=signature.empty)}"


def surface():
    yield described("torchcsc.kernel.unavailable", torchcsc.kernel.unavailable)
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            made_by_us = name in ("ConvergenceWarning", "Estimates", "Solution", "Stage")
            yield path if made_by_us else described(path, thing)
            members = vars(thing) if inspect.isclass(thing) else {}
            if name == "MaskedCSC":
                members = {**vars(thing.__base__), **members}
            for member, value in members.items():
                if member.startswith("_") or member == "extra_repr" or member in INTERNAL:
                    continue
                if inspect.isfunction(value):
                    yield described(f"{path}.{member}", value)
                elif hasattr(value, "__get__"):
                    yield f"{path}.{member}"


def test_names_and_signatures_are_as_released():
    assert list(surface()) == Path(__file__).with_name("public_api.txt").read_text().splitlines()


def test_the_record_of_an_estimated_blur_keeps_its_fields():
    fields = ("psf", "outcome", "confidence", "name", "strength", "advice", "psf_grid")
    assert BlurEstimate._fields[: len(fields)] == fields
