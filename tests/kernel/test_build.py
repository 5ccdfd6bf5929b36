import os
import platform
import shlex
import shutil
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

from tests.kernel.reference import check_coder, check_steps
from torchcsc import MaskedCSC
from torchcsc.kernel import TiledFilters, build, unavailable

pytestmark = pytest.mark.skipif(unavailable() is not None, reason=f"no kernel: {unavailable()}")

# Compiles by copying the kernel that is already built, and keeps a log.
COMPILER = """
import shutil, sys
log, built, refused, *arguments = sys.argv[1:]
if refused in arguments:
    sys.exit("error: unsupported option " + refused)
if "-E" in arguments:
    print("#define FLAGS", *arguments)
else:
    with open(log, "a") as file:
        print(*arguments, file=file)
    shutil.copy(built, arguments[arguments.index("-o") + 1])
"""


@pytest.fixture(scope="module")
def built():
    command, macros = build._target(build._compiler())
    path = build._cache_folder() / f"kernel-{build._fingerprint(command, macros)}.so"
    if not path.exists():
        pytest.skip("the user's cache folder is not writable")
    return path


@pytest.fixture
def cache(built, tmp_path, monkeypatch):
    """An empty cache, in a process that has not loaded the kernel."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("TORCHCSC_CXXFLAGS", raising=False)
    monkeypatch.setattr(build, "_outcome", None)
    return tmp_path / "cache" / "torchcsc"


@pytest.fixture
def compiler(built, cache, tmp_path, monkeypatch):
    """Installs the copying compiler, and returns a function that lists its compilations."""

    def install(refused="nothing"):
        log = tmp_path / "log"
        log.touch()
        command = [sys.executable, "-S", "-c", COMPILER, str(log), str(built), refused]
        monkeypatch.setenv("CXX", shlex.join(command))
        return lambda: log.read_text().splitlines()

    return install


def check_kernel():
    for level in (0, 2.8):
        check_steps([(3, (4, 5)), (7, (6, 11))], (61, 67), channels=2, level=level)
        check_steps([(2, (40,))], (2100,), level=level, relaxations=(1, 1), nonnegative=True)


def test_it_compiles_once_for_each_target(compiler, cache, monkeypatch):
    compilations = compiler()
    build.build()
    build.build()
    assert len(compilations()) == 1
    monkeypatch.setenv("TORCHCSC_CXXFLAGS", "-march=other")
    build.build()
    assert "-march=other" in compilations()[1]
    assert len(list(cache.iterdir())) == 2


def test_racing_builds_leave_one_whole_file(compiler, cache, built):
    compiler()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: build.build(), range(4)))
    assert [path.read_bytes() for path in cache.iterdir()] == [built.read_bytes()]


def test_a_damaged_file_is_rebuilt(compiler, cache, built):
    compiler()
    build.build()
    (path,) = cache.iterdir()
    path.unlink()
    path.write_text("not a library")
    assert unavailable() is None
    assert path.read_bytes() == built.read_bytes()


def test_it_does_without_a_flag_that_the_compiler_lacks(compiler):
    compilations = compiler(refused="-march=native")
    assert unavailable() is None
    assert "-mcpu=native" in compilations()[0]


def test_it_does_without_a_cache(compiler, cache):
    compiler()
    cache.parent.write_text("a file where the folder should be")
    assert unavailable() is None
    check_steps([(2, (3, 3))], (9, 9))


def test_a_failure_is_reported_with_its_reason(compiler, cache):
    compiler(refused="-shared")
    assert "unsupported option -shared" in unavailable()
    assert [path.suffix for path in cache.iterdir()] == [".failed"]
    with pytest.raises(build.BuildError, match="unsupported option"):
        TiledFilters([torch.ones(1, 1, 3, 3)], (8, 8))


def test_a_failure_is_remembered_and_its_cost_is_said_once(compiler, cache, monkeypatch):
    compiler(refused="-shared")
    layer, image = MaskedCSC(torch.ones(8, 1, 8, 8), iterations=1), torch.rand(1, 1, 100, 100)
    with pytest.warns(UserWarning, match="as long.*unsupported option.*GCC or Clang"):
        assert layer.solve(image).backend == "fft"
    commands, run = [], build._run
    monkeypatch.setattr(build, "_run", lambda command: commands.append(command) or run(command))
    monkeypatch.setattr(build, "_outcome", None)
    build.report.cache_clear()
    with warnings.catch_warnings(action="error"):
        layer(image)
    assert commands
    assert not any("-o" in command for command in commands)


def test_a_kernel_that_does_not_load_is_compiled_once_and_gives_one_reason(compiler, monkeypatch):
    def refuse(path):
        raise OSError(f"{path}: undefined symbol: missing")

    compilations, reasons = compiler(), set()
    monkeypatch.setattr(build, "open_library", refuse)
    for _ in range(3):
        monkeypatch.setattr(build, "_outcome", None)
        reasons.add(unavailable())
    assert len(compilations()) == len(reasons) == 1
    assert "it does not load: undefined symbol: missing" in reasons.pop()


def test_a_cache_from_which_no_code_may_run_still_saves_compiling(compiler, cache, monkeypatch):
    def load(path, original=build.open_library):
        if path.is_relative_to(cache):
            raise OSError(f"{path}: failed to map segment from shared object")
        return original(path)

    compilations = compiler()
    monkeypatch.setattr(build, "open_library", load)
    build.build()
    build.build()
    assert len(compilations()) == 1


@pytest.mark.parametrize(("capability", "chosen"), [("AVX2", "AVX2"), ("SVE256", "DEFAULT")])
def test_a_wheels_build_for_this_cpu_needs_no_compiler(
    built, cache, tmp_path, monkeypatch, capability, chosen
):
    for name in ("DEFAULT", "AVX2", "AVX512"):
        shutil.copy(built, tmp_path / f"{name}.so")
    monkeypatch.setattr(build, "BUILT", tmp_path)
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: capability)
    monkeypatch.setenv("CXX", "absent")
    assert Path(build.library()._name).stem == chosen


def test_threads_of_its_own_match_the_reference(built, cache, tmp_path, monkeypatch):
    shutil.copy(built, tmp_path / "DEFAULT.so")
    monkeypatch.setattr(build, "BUILT", tmp_path)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    build.library().csc_share_threads(None)
    check_kernel()


def test_a_missing_compiler_is_reported(cache, monkeypatch):
    monkeypatch.setenv("CXX", os.fspath(cache / "absent"))
    assert "cannot run the C++ compiler" in unavailable()
    monkeypatch.setattr(build, "_outcome", None)
    monkeypatch.delenv("CXX")
    monkeypatch.setenv("PATH", os.fspath(cache))
    assert "no C++ compiler found" in unavailable()


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 instruction sets")
@pytest.mark.parametrize("flags", ["-march=x86-64", "-march=native -mno-avx512f"])
def test_narrower_vectors_match_the_reference(cache, monkeypatch, flags):
    monkeypatch.setenv("TORCHCSC_CXXFLAGS", f"{flags} -O1")
    assert unavailable() is None
    check_coder()
    check_kernel()
