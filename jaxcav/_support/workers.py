"""Pools whose workers each have a device, or a share of one."""

import itertools
import os
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing.context import SpawnContext, SpawnProcess
from typing import Any

import jax

from .compiled_code import SETTINGS, ignore_cache_trouble
from .placement import devices_for, named_device

Environment = dict[str, str]
_FRACTIONS = ("XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION")
# Of a GPU's memory: JAX's default for a process, and what all workers may take, which leaves room
# for CUDA's own needs in each.
_USUAL_FRACTION, _ALL_WORKERS = 0.75, 0.8
_LEAST_FRACTION = 0.01
_MOST_BLAS_THREADS = 32


def usable_cores() -> int:
    has_affinity = hasattr(os, "sched_getaffinity")
    return len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1


def _held(gpu: Any, inherited: Mapping[str, str]) -> float:
    """The share of a GPU's memory that this process has reserved, and never gives back."""
    statistics = gpu.memory_stats() or {}
    fraction = next(
        (float(x) for name in _FRACTIONS if (x := inherited.get(name))), _USUAL_FRACTION
    )
    return fraction * statistics.get("pool_bytes", 0) / (statistics.get("bytes_limit") or 1)


def gpu_shares(count: int, gpus: list[Any], inherited: Mapping[str, str]) -> list[Environment]:
    """Deals the GPUs out in turn. Left alone, every worker would reserve 75% of the first."""
    # SLURM and others name the visible cards, and the process numbers them from zero again.
    visible = [x.strip() for x in inherited.get("CUDA_VISIBLE_DEVICES", "").split(",") if x]
    dealt, shares = list(itertools.islice(itertools.cycle(gpus), count)), []
    for gpu in dealt:
        number = gpu.local_hardware_id
        share = {"CUDA_VISIBLE_DEVICES": visible[number] if visible else str(number)}
        if "XLA_PYTHON_CLIENT_PREALLOCATE" not in inherited:
            share["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
        if not any(inherited.get(name) for name in _FRACTIONS):
            fraction = (_ALL_WORKERS - _held(gpu, inherited)) / dealt.count(gpu)
            share[_FRACTIONS[0]] = f"{max(fraction, _LEAST_FRACTION):.3f}"
        shares.append(share)
    return shares


def environments(count: int, is_wide: bool) -> list[Environment]:
    """What each of `count` workers needs beyond the environment that it inherits."""
    values, devices = jax.config.values, devices_for(is_wide)
    common = {name.upper(): str(values[name]) for name in SETTINGS if values[name] is not None}
    if not {"OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"} & set(os.environ):
        threads = min(max(usable_cores() // count, 1), _MOST_BLAS_THREADS)
        common["OPENBLAS_NUM_THREADS"] = str(threads)
    if named_device() is not None:
        common["JAX_DEFAULT_DEVICE"] = devices[0].platform
    if devices[0].platform == "cpu":
        return [common | {"JAX_PLATFORMS": "cpu"}] * count
    if devices[0].platform != "gpu":
        return [common] * count
    return [common | share for share in gpu_shares(count, devices, os.environ)]


class _Worker(SpawnProcess):
    """Has its environment from birth. An initialiser would come after the main module's imports."""

    environment: Environment

    def start(self) -> None:
        before = {name: os.environ.get(name) for name in self.environment}
        os.environ.update(self.environment)
        try:
            super().start()
        finally:
            for name, value in before.items():
                if value is None:
                    del os.environ[name]
                else:
                    os.environ[name] = value


class _Context(SpawnContext):  # JAX's threads do not survive a fork
    def __init__(self, environments: list[Environment]) -> None:
        self._environments = itertools.cycle(environments)

    def Process(self, *arguments: Any, **options: Any) -> _Worker:  # pyright: ignore
        worker = _Worker(*arguments, **options)
        worker.environment = next(self._environments)
        return worker


def process_pool(count: int, is_wide: bool) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(count, _Context(environments(count, is_wide)), ignore_cache_trouble)


def device_threads(devices: list[Any]) -> ThreadPoolExecutor:
    """A thread for each device. Compiled code runs without Python's lock."""
    free = list(devices)
    return ThreadPoolExecutor(
        len(devices), initializer=lambda: jax.default_device(free.pop(0)).__enter__()
    )
