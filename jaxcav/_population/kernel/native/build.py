"""Compiles the C++ kernel on first use, for this processor, and keeps it in the user's cache."""

import contextlib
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

OPERATIONS = ("align", "join", "emit", "close", "pair")
NO_COMPILER = "no C++ compiler was found; install g++ or clang++, or name one in CXX"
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
    setting = os.environ.get("CXX", "")
    try:
        chosen = shlex.split(setting)
    except ValueError as error:
        raise BuildError(f"CXX={setting!r} is not a command ({error})") from error
    for command in [chosen] if chosen else [["g++"], ["clang++"], ["c++"]]:
        if shutil.which(command[0]):
            return command
    raise BuildError(f"no C++ compiler was found at CXX={setting!r}" if chosen else NO_COMPILER)


def _processor() -> str:
    """Tells apart the nodes of a cluster that share one home directory."""
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.system() + platform.machine() + features


def _cached_stem(levels: int) -> Path:
    """A kernel's name is this, and then the checksum of its content."""
    sources = sorted(path for path in _SOURCES.iterdir() if path.suffix in (".cc", ".h"))
    recipe = [path.read_text() for path in sources] + _FLAGS + [jax.__version__, _processor()]
    digest = hashlib.sha256("".join(recipe).encode()).hexdigest()[:16]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(home) / "jaxcav" / f"kernel-{levels}-{digest}"


def _name_for(stem: Path, library: Path) -> Path:
    checksum = hashlib.sha256(library.read_bytes()).hexdigest()[:16]
    return stem.with_name(f"{stem.name}-{checksum}.so")


def _compile(levels: int, target: Path) -> None:
    tuning = ["-march=native"] if platform.machine() == "x86_64" else []
    compiler = _compiler()
    command = [*compiler, *_FLAGS, *tuning, f"-DLEVELS={levels}", f"-I{jax.ffi.include_dir()}"]
    command += [str(_SOURCES / "kernel.cc"), "-o", str(target)]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if result.returncode or not target.exists():
        reason = result.stderr.strip()[-500:] or f"status {result.returncode}, and no library"
        raise BuildError(f"{shlex.join(compiler)} failed: {reason}")


def _library(levels: int) -> ctypes.CDLL:
    stem = _cached_stem(levels)
    for cached in stem.parent.glob(f"{stem.name}-*.so"):
        with contextlib.suppress(OSError):
            if cached == _name_for(stem, cached):  # loading a damaged one can kill the process
                return ctypes.CDLL(str(cached))
            cached.unlink()
    try:
        stem.parent.mkdir(parents=True, exist_ok=True)
        workshop = tempfile.TemporaryDirectory(dir=stem.parent)
    except OSError:  # a read-only home: build for this process alone
        workshop, stem = tempfile.TemporaryDirectory(), None
    with workshop as folder:
        built = Path(folder) / "kernel.so"
        _compile(levels, built)
        # Renaming is atomic, so processes that build at once never load half a file.
        return ctypes.CDLL(str(built if stem is None else built.replace(_name_for(stem, built))))


def target_name(operation: str, levels: int) -> str:
    return f"jaxcav_{operation}_{levels}"


@functools.cache
def register(levels: int) -> str | None:
    """Makes the kernel known to XLA. Returns None, or the reason why that cannot be done."""
    try:
        library = _library(levels)
        functions = {operation: getattr(library, f"jaxcav_{operation}") for operation in OPERATIONS}
    except (BuildError, OSError, AttributeError) as error:
        return str(error)
    for operation, function in functions.items():
        handler = jax.ffi.pycapsule(function)
        jax.ffi.register_ffi_target(target_name(operation, levels), handler, platform="cpu")
    return None
