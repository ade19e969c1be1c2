"""The typical stability of the graphs, and its drift with their size."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..._method import Request, Symmetric
from ..._model.hamiltonian import BoseHubbard
from ..._results.estimate import Estimate
from ..._results.verdicts import Check
from ..._support.checks import random_key
from .. import stability
from ..warm.sweep import SEED_LEVELS
from .graphs import drawn, mean, size_of


def symmetric_of(method: Any, request: Request) -> Symmetric:
    sites = size_of(request.model.lattice.c, bool(np.isinf(request.beta)), method.sites)
    settings = method._settings._replace(levels=method.levels or SEED_LEVELS, tolerance=None)
    return symmetric(request, sites, lambda x: stability.symmetric(x, request.beta, settings))


def symmetric(request: Request, sites: int, solve: Callable[[BoseHubbard], Symmetric]) -> Symmetric:
    """The drift is that from graphs of a quarter of the size."""
    seed = np.asarray(jax.random.key_data(random_key(request.key)))
    fewer = max(2 * request.model.lattice.c, 2 * (sites // 8), 4)
    runs = [list(map(solve, drawn(request.model, n, seed))) for n in (fewer, sites)]

    def typical(found: list[Symmetric]) -> Estimate:
        """By the mean of (s - 1) / (s + 1), which is like ln s but bounded."""
        bounded = mean([1 - 2 / (x.stability.value + 1) for x in found])
        gap = max(1 - bounded.value, 1e-12)
        return Estimate(2 / gap - 1, 2 * bounded.error / gap**2)

    small, large = map(typical, runs)
    change = float(large.value - small.value)
    # Where rare sites lead, what is left falls only as 1 / ln² of the size (Brunet and Derrida).
    left = (
        abs(change) * max(1 / ((np.log(sites) / np.log(fewer)) ** 2 - 1), 1.0)
        if sites > fewer
        else 0.0
    )
    steady = Check(
        abs(change) <= 3 * np.hypot(small.error, large.error) + 1e-3,
        lambda: (
            f"The stability drifts with the size of the graphs: it is {small} on {fewer} sites and "
            f"{large} on {sites}. The error includes that. Raise sites to follow it further."
        ),
    )
    checks = [steady, *(check for x in runs[1] for check in x.checks)]
    density, weight = (
        mean([x.density.value for x in runs[1]]),
        max(x.weight_at_n_max for x in runs[1]),
    )
    return Symmetric(large, density, weight, checks, left)
