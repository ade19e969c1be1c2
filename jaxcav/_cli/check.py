"""`jaxcav check`: what is installed, whether it gives right answers, and how fast."""

import contextlib
import functools
import importlib.metadata
import logging.handlers
import os
import platform
import time
import traceback
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxcav as jc

from .answers import CAPACITY, IN_NUMPY, N_MAX, PROBLEMS, SMALLEST_SIZE, Answer

_PACKAGES = ["jax", "jaxlib", "jax-cuda12-plugin", "jax-cuda13-plugin", "numpy", "scipy"]
_PACKAGES += ["equinox", "optax", "xarray", "h5py"]
_VARIABLES = ["JAX_PLATFORMS", "JAX_DEFAULT_DEVICE", "JAX_NUM_CPU_DEVICES", "XLA_FLAGS", "CXX"]
_VARIABLES += ["CUDA_VISIBLE_DEVICES", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"]
_VARIABLES += ["XLA_PYTHON_CLIENT_PREALLOCATE", "XLA_PYTHON_CLIENT_MEM_FRACTION"]
_VARIABLES += ["XLA_CLIENT_MEM_FRACTION"]
_USUAL_SIZE = 16384
_SIZES = (SMALLEST_SIZE, _USUAL_SIZE, 65536, 262144, 1048576)
# A size is tried only if a sweep of the one before took less than this. A run takes some hundreds.
_SLOW_SWEEP = 0.05
_SETTLING_SWEEPS, _TIMED_SWEEPS = 12, 5
# A size is worth its longer sweeps until the time a trajectory is within this factor of the best.
_NEARLY_BEST = 1.25
# The seconds of a sweep, by size.
Sweeps = dict[int, float]

_say = functools.partial(print, flush=True)  # what came before a crash belongs in the report


def _start() -> list[str]:
    """Starts JAX, and says what failed. It raises an error once or logs it, and goes on without."""
    logger, log = logging.getLogger("jax"), logging.handlers.BufferingHandler(1000)
    log.setLevel(logging.WARNING)
    logger.addHandler(log)
    try:
        jax.local_devices()
    except Exception:  # a plugin can fail in any way
        return [traceback.format_exc()]
    finally:
        logger.removeHandler(log)
    errors = []
    for record in log.buffer:
        # Every plugin is loaded, even if its platform is left out. One that is named would raise.
        if record.levelno >= logging.ERROR and not jax.config.values["jax_platforms"]:
            errors.append(log.format(record))
        else:
            _say("JAX says:", record.getMessage())
    return errors


def _kinds() -> dict[str, list[Any]]:
    """The local devices by platform and model, the CPU first."""
    devices, kinds = [], {}
    with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
        devices += jax.local_devices(backend="cpu")
    for device in dict.fromkeys(devices + jax.local_devices()):
        name = " ".join(dict.fromkeys([device.platform, device.device_kind]))
        kinds.setdefault(name, []).append(device)
    return kinds


def _describe(cache: str | None) -> None:
    versions = []
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{name} {importlib.metadata.version(name)}")
    _say(f"jaxcav {jc.__version__}, Python {platform.python_version()}, {platform.platform()}")
    _say(", ".join(versions))
    settings = (f"{name}={os.environ[name]}" for name in _VARIABLES if name in os.environ)
    _say("Environment:", " ".join(settings) or "no settings")
    _say("Compiled code:", f"kept in {cache}" if cache else "not kept")


def _describe_kind(name: str, devices: list[Any]) -> None:
    memory = (devices[0].memory_stats() or {}).get("bytes_limit")
    detail = f", {memory / 1e9:.1f} GB each for JAX" if memory else ""
    if devices[0].platform == "cpu":
        has_affinity = hasattr(os, "sched_getaffinity")
        detail = f", {len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count()} cores"
    _say(f"Devices: {len(devices)} of {name}{detail}")


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _test(title: str, problem: Callable[[], Answer], kind: str, device: Any) -> bool:
    try:
        with jax.default_device(device):
            (first, cold), (second, warm) = _timed(problem), _timed(problem)
    except Exception:  # whatever it is, the other tests still say something
        _say(f"{title:<15}{'FAILED':<8}on {kind}\n{traceback.format_exc()}")
        return False
    answer = second if first.is_right else first
    kernel = answer.solution.diagnostics.get("kernel")
    _say(
        f"{title:<15}{'ok' if answer.is_right else 'WRONG':<8}"
        f"{abs(answer.found - answer.exact):<9.1e}{answer.allowed:<9.1e}"
        f"{cold:>7.1f} s{warm:>8.3f} s  {kind}{f', {kernel} kernel' if kernel else ''}"
    )
    return answer.is_right


def _sweep_seconds(size: int) -> float:
    """In a superfluid at βJ = 2."""
    model = jc.BoseHubbard(jc.Bethe(4), J=0.1, mu=0.5, n_max=N_MAX)
    method, seconds = jc.Population(size=size, capacity=CAPACITY), []
    with jax.enable_x64(True):
        first, *keys = jax.random.split(jax.random.key(0), 1 + _SETTLING_SWEEPS + _TIMED_SWEEPS)
        state = method.init(model, 20.0, first)
        for key in keys:
            (state, _), taken = _timed(functools.partial(method.step, model, 20.0, state, key))
            seconds.append(taken)
    return float(np.median(seconds[_SETTLING_SWEEPS:]))


def _time_sweeps(kind: str, device: Any) -> Sweeps:
    sweeps: Sweeps = {}
    for size in _SIZES:
        try:
            with jax.default_device(device):
                seconds = sweeps[size] = _sweep_seconds(size)
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            _say(f"{size:<15}did not run on {kind}: {str(error).splitlines()[0]}")
            break
        _say(f"{size:<15}{1e3 * seconds:>8.1f} ms{1e6 * seconds / size:>11.2f} us  {kind}")
        # A GPU may take as long for a small sweep as for a large one, so it goes on while it gains.
        is_gaining = size == _SIZES[0] or seconds < 2 * sweeps[size // 4]
        if seconds > _SLOW_SWEEP * (10 if is_gaining else 1):
            break
    return sweeps


def recommended(timings: dict[str, Sweeps]) -> tuple[str, int]:
    """The kind of device that updates most trajectories a second, and the least size that does."""
    costs = {(kind, size): x / size for kind, row in timings.items() for size, x in row.items()}
    kind, _ = best = min(costs, key=costs.__getitem__)
    size = min(x for x in timings[kind] if costs[kind, x] <= _NEARLY_BEST * costs[best])
    return kind, max(size, _USUAL_SIZE)  # a smaller one would add bias


def check(cache: str | None) -> bool:
    """Prints the report, and says whether every answer was right."""
    _describe(cache)
    if errors := _start():
        _say("\nFailed: a device did not start.", *errors, sep="\n")
        _say("Mend or uninstall its plugin, or set JAX_PLATFORMS=cpu to check the CPU alone.")
        return False
    kinds = _kinds()
    for kind, devices in kinds.items():
        _describe_kind(kind, devices)
    first = {kind: devices[0] for kind, devices in kinds.items()}

    _say(f"\n{'Test':<15}{'Result':<8}{'Off by':<9}{'Allowed':<9}{'First':>9}{'Again':>10}  Device")
    failed = []
    for title, problem in PROBLEMS.items():
        for kind in list(first)[:1] if title in IN_NUMPY else first:
            if not _test(title, problem, kind, first[kind]):
                failed.append(f"{title} on {kind}")
    if failed:
        _say(f"\nFailed: {'; '.join(failed)}. Please report this, with all of the output.")
        return False

    _say(f"\n{'Population':<15}{'A sweep':>11}{'A trajectory':>14}  Device")
    timings = {kind: _time_sweeps(kind, device) for kind, device in first.items()}
    _say("\nEvery answer is right.")
    if any(timings.values()):
        kind, size = recommended(timings)
        _say(f"Recommended: Population(size={size}) or larger, on {kind}.")
        if len(kinds) > 1 and first[kind].platform == "cpu":
            _say("To keep large runs on the CPU too, set JAX_DEFAULT_DEVICE=cpu.")
    return True
