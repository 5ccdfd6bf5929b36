"""Modules by the names that they had in a release, which pickles and programs still use."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "torchcsc.arrays": ["deblur.arrays"],
    "torchcsc.noise": ["deblur.noise"],
    "torchcsc.psf": ["deblur.psf"],
    "torchcsc.solution": ["solvers.solution"],
    "torchcsc.stages": ["unrolled.schedule", "unrolled.reweighting"],
    "torchcsc.storage": ["files.weights"],
    "torchcsc.tuned": ["unrolled.admm"],
}


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        for name in MOVED[module.__name__]:
            contents = vars(importlib.import_module(f"torchcsc.{name}"))
            vars(module).update({k: v for k, v in contents.items() if not k.startswith("_")})


sys.meta_path.append(_Finder())
