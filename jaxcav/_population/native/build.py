"""Compiles the C++ kernel on first use, for this processor, and keeps it in the user's cache."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax

OPERATIONS = ("join", "emit", "close")
_SOURCES = Path(__file__).parent
_FLAGS = [
    "-std=c++17",
    "-O3",
    "-fno-trapping-math",
    "-fno-math-errno",
    "-shared",
    "-fPIC",
    "-pthread",
    "-w",
]


class BuildError(RuntimeError):
    """The C++ kernel cannot be had on this machine."""


def _compiler() -> list[str]:
    chosen = shlex.split(os.environ.get("CXX", ""))
    for command in [chosen] if chosen else [["g++"], ["clang++"], ["c++"]]:
        if shutil.which(command[0]):
            return command
    raise BuildError("no C++ compiler was found; install g++ or clang++, or name one in CXX")


def _processor() -> str:
    """Tells apart the nodes of a cluster that share one home directory."""
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.system() + platform.machine() + features


def _cached_path(levels: int) -> Path:
    sources = sorted(path for path in _SOURCES.iterdir() if path.suffix in (".cc", ".h"))
    recipe = [path.read_text() for path in sources] + _FLAGS + [jax.__version__, _processor()]
    digest = hashlib.sha256("".join(recipe).encode()).hexdigest()[:16]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(home) / "jaxcav" / f"kernel-{levels}-{digest}.so"


def _compile(levels: int, target: Path) -> None:
    tuning = ["-march=native"] if platform.machine() == "x86_64" else []
    command = [*_compiler(), *_FLAGS, *tuning, f"-DLEVELS={levels}", f"-I{jax.ffi.include_dir()}"]
    result = subprocess.run(
        [*command, str(_SOURCES / "kernel.cc"), "-o", str(target)], capture_output=True, text=True
    )
    if result.returncode:
        raise BuildError(f"{command[0]} failed: {result.stderr[-500:]}")


def _library(levels: int) -> ctypes.CDLL:
    cached = _cached_path(levels)
    try:
        return ctypes.CDLL(str(cached))
    except OSError:
        pass  # not built yet, or damaged
    try:
        cached.parent.mkdir(parents=True, exist_ok=True)
        workshop = tempfile.TemporaryDirectory(dir=cached.parent)
    except OSError:  # a read-only home: build for this process alone
        workshop, cached = tempfile.TemporaryDirectory(), None
    with workshop as folder:
        built = Path(folder) / "kernel.so"
        _compile(levels, built)
        # Renaming is atomic, so processes that build at once never load half a file.
        return ctypes.CDLL(str(built if cached is None else built.replace(cached)))


def target_name(operation: str, levels: int) -> str:
    return f"jaxcav_{operation}_{levels}"


@functools.cache
def register(levels: int) -> str | None:
    """Makes the kernel known to XLA. Returns None, or the reason why that cannot be done."""
    try:
        library = _library(levels)
    except (BuildError, OSError) as error:
        return str(error)
    for operation in OPERATIONS:
        handler = jax.ffi.pycapsule(getattr(library, f"jaxcav_{operation}"))
        jax.ffi.register_ffi_target(target_name(operation, levels), handler, platform="cpu")
    return None
