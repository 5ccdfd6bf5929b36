"""Hatchling's build hook, which compiles the kernel into a wheel.

``CXX`` names the compiler. To build for another platform, ``TORCHCSC_PLATFORM`` gives its tag.
"""

import os
import runpy
import shlex
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.folder = tempfile.TemporaryDirectory()
        if version == "editable":  # A checkout compiles at first use, and so follows its source.
            return
        asked = os.environ.get("TORCHCSC_PLATFORM")
        platform = asked or sysconfig.get_platform().replace("-", "_").replace(".", "_")
        try:
            built = compiled(Path(self.root), platform, Path(self.folder.name))
        except (OSError, subprocess.CalledProcessError) as error:
            if asked:
                raise
            self.app.display_warning(f"the wheel holds no compiled kernel: {error}")
            return
        build_data["force_include"] |= {str(x): f"torchcsc/kernel/built/{x.name}" for x in built}
        build_data.update(pure_python=False, tag=f"py3-none-{platform}")

    def finalize(self, *_: Any) -> None:
        self.folder.cleanup()


def compiled(root: Path, platform: str, folder: Path) -> list[Path]:
    """Compile the kernel into ``folder``, once for each instruction set of the platform."""
    kernel = root / "torchcsc" / "kernel"
    flags = runpy.run_path(str(kernel / "flags.py"))
    builds = flags["X86_BUILDS"] if platform.endswith(("x86_64", "amd64")) else {"DEFAULT": ()}
    command = [*shlex.split(os.environ.get("CXX") or "c++"), *flags["FLAGS"]]
    paths = [folder / f"{name}.so" for name in builds]
    for path, options in zip(paths, builds.values(), strict=True):
        subprocess.run([*command, *options, kernel / "csrc" / "kernel.cpp", "-o", path], check=True)
    return paths
