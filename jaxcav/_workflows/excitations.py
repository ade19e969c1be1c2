"""Gaps, dispersions and the distribution of momenta."""

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from .._model.crystals import UnitCell, wave_vectors
from .._results.bands import Modes, sharpness
from .._results.estimate import Estimate
from .._results.propagators import Gaps
from .._results.solution import Solution
from .._results.verdicts import Check
from .._support.checks import real_array, suggests_keywords
from .._support.precision import float64
from .correlations import placed, uniform
from .solve import report

# Of the density: by how much the momenta may fail to add up to it.
_SUM_RULE = 0.05


@suggests_keywords
def gaps(solution: Solution, *, key: PRNGKeyArray | None = None) -> Gaps:
    """The `particle` and `hole` gaps of the on-site spectrum: the lower edges of its two bands.

    On `Bethe(c)` with c > 2 they stay open at the transition, and in the superfluid both are the
    edge of the sound band. `Bath` and `BDMFT` give those of the ground state, and warn where heat
    blurs them or there are none. `Population` fits the paper's flat band to G(τ). In `MeanField`
    each band is a single line.
    """
    with float64(solution), placed("gaps", uniform("gaps", solution), key):
        values, checks = solution.method._gaps(solution, key)
    report(checks)
    return values


@suggests_keywords
def dispersion(solution: Solution, band: ArrayLike | list[float]) -> Gaps | Modes:
    """The lowest excitation energies of the ground state, mode by mode.

    Args:
        solution: From `solve`. If it is too warm for these energies to hold, there is a warning.
        band: Eigenvalues of the adjacency matrix, such as `lattice.band(k)`. The uniform mode is c.

    Returns:
        `particle` and `hole` in an insulator, or `sound` and `amplitude` in a superfluid, each
        shaped like `band`. A mode that does not exist, such as a hole in the vacuum, is infinite.
    """
    with float64(solution, band), placed("dispersion", uniform("dispersion", solution), band):
        c, values = solution.model.lattice.c, np.asarray(real_array("band", band, ndim=None))
        if np.any(abs(values) > c * (1 + 1e-9)):
            raise ValueError(
                f"band must lie between {-c} and {c}, but it reaches {abs(values).max():g}. Pass "
                "eigenvalues of the adjacency matrix, without the factor -J."
            )
        found, checks = solution.method._bands(solution)
        energies, sharp = found.at(values.clip(-c, c))
    report([*checks, sharp, sharpness(solution)])
    return energies


@suggests_keywords
def momentum_distribution(solution: Solution, k: ArrayLike | list) -> Estimate:
    """n(k) = Σ_r exp(ikr) (⟨a†_0 a_r⟩ - ⟨a⟩²), which leaves out the peak of the condensate.

    Args:
        solution: From `solve`, on a real lattice.
        k: Wave vectors along the last axis, Cartesian.

    Returns:
        A value for each wave vector, which with `Bath` is infinite at k = 0 in a superfluid. The
        error is by how much the mean over the zone, with ⟨a⟩², misses the density. Above 5% there
        is a warning.
    """
    with float64(solution, k), placed("momentum_distribution", solution, k):
        lattice = solution.model.lattice
        if not isinstance(lattice, UnitCell):
            raise TypeError(
                f"{lattice} has no wave vectors. Solve on a real lattice such as Square(), or use "
                "density_matrix."
            )
        k = wave_vectors(lattice, k)
        values, total = solution.method._momentum(solution, k.reshape(-1, lattice.dimension))
    values, density = values.reshape(k.shape[:-1]), np.mean(solution.density.value)
    total += np.mean(solution.order_parameter.value**2)
    missed = abs(total - density)
    complaint = (
        f"The momenta add up to {total:.3g} bosons a site, and the density is "
        f"{density:.3g}. Move away from the transition."
    )
    report([Check(missed <= _SUM_RULE * density + 1e-6, lambda: complaint)])
    return Estimate(values[()], np.full(np.shape(values), missed)[()])
