"""The Bose-Hubbard Hamiltonian."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .checks import inverse_temperature, optional_whole_number, real_array, suggests_keywords
from .cutoff import CEILING, mean_field_site, safe_cutoff
from .lattices import Bethe
from .precision import Scalar, known


class BoseHubbard(eqx.Module):
    """`H = -J Σ_⟨ij⟩ (a†_i a_j + h.c.) + Σ_i V(n_i)`, `V(n) = U n(n-1)/2 - mu n + potential[n]`.

    Args:
        lattice: Where the bosons live, such as `Bethe(4)`.
        J: Hopping amplitude, zero or positive.
        mu: Chemical potential.
        U: On-site interaction.
        n_max: Largest occupation; 1 means hard-core bosons. With `None` it follows from the length
            of `potential`, or else is chosen from the parameters, and `solve` raises it as the
            temperature requires.
        potential: Extra energy of each occupation from 0 to `n_max`.
    """

    lattice: Bethe
    J: Float[Array, ""]
    mu: Float[Array, ""]
    U: Float[Array, ""]
    potential: Float[Array, " level"] | None
    n_max: int = eqx.field(static=True)
    _chooses_n_max: bool = eqx.field(static=True)

    @suggests_keywords
    def __init__(
        self,
        lattice: Bethe,
        *,
        J: ArrayLike,
        mu: ArrayLike,
        U: ArrayLike = 1.0,
        n_max: int | None = None,
        potential: ArrayLike | list[float] | None = None,
    ) -> None:
        if not isinstance(lattice, Bethe):
            raise TypeError(f"lattice must be a lattice such as Bethe(4), not {lattice!r}.")
        self.lattice = lattice
        self.J, self.mu, self.U = real_array("J", J), real_array("mu", mu), real_array("U", U)
        hopping = known(self.J)
        if hopping is not None and hopping < 0:
            raise ValueError(
                f"J must not be negative, but it is {hopping}: every jump carries a factor J, so "
                "trajectories would have negative weights. On a tree, a → -a on every other site "
                "flips the sign of J and leaves the thermodynamics alone, so pass abs(J)."
            )
        n_max = optional_whole_number("n_max", n_max, least=1)
        self._chooses_n_max = n_max is None and potential is None
        self.potential = None if potential is None else real_array("potential", potential, ndim=1)
        if self.potential is not None:
            n_max = max(1, len(self.potential) - 1) if n_max is None else n_max
            if len(self.potential) != n_max + 1:
                raise ValueError(
                    f"potential has {len(self.potential)} entries, but n_max = {n_max} needs "
                    f"{n_max + 1}: one for each occupation from 0 to n_max."
                )
        if n_max is None:
            values = known((self.J, self.mu, self.U))
            if values is None:
                raise TypeError(
                    "n_max cannot be chosen under jit or vmap, where J, mu and U have no values "
                    "yet. Pass n_max."
                )
            J, mu, U = (float(value) for value in values)
            n_max = safe_cutoff(lattice.c, J, mu, U, np.inf)
        self.n_max = n_max

    def __repr__(self) -> str:
        given = {"J": self.J, "mu": self.mu, "U": self.U, "n_max": self.n_max}
        if self.potential is not None:
            given["potential"] = self.potential
        shown = {name: x.tolist() if isinstance(x, np.ndarray) else x for name, x in given.items()}
        return f"BoseHubbard({self.lattice}, {', '.join(f'{k}={v}' for k, v in shown.items())})"


def checked_problem(model: BoseHubbard, beta: Scalar) -> tuple[BoseHubbard, Float[Array, ""]]:
    """Checks `beta`, and `model` again, since tree operations bypass its constructor.

    A cutoff that the model chose itself is raised to suit the temperature, where values are known.
    """
    if not isinstance(model, BoseHubbard):
        raise TypeError(f"model must be a BoseHubbard, not {model!r}.")
    beta = inverse_temperature(beta)
    rebuild = functools.partial(
        BoseHubbard, model.lattice, J=model.J, mu=model.mu, U=model.U, potential=model.potential
    )
    rebuilt = rebuild(n_max=model.n_max)
    values = known((rebuilt.J, rebuilt.mu, rebuilt.U, beta))
    if model._chooses_n_max and values is not None:
        rebuilt = rebuild(n_max=safe_cutoff(model.lattice.c, *np.array(values).tolist()))
    return rebuilt, beta


def site_energies(model: BoseHubbard, beta: Scalar) -> tuple[Float[Array, " level"], Array]:
    """V(n) above its minimum, and that minimum. Levels out of all reach stop at `CEILING`."""
    n = np.arange(model.n_max + 1.0)
    energies = jnp.asarray(model.U * (n * (n - 1) / 2) - model.mu * n)
    if model.potential is not None:
        energies = energies + model.potential
    # The shift is a constant, so that derivatives stay smooth where two levels cross.
    floor = jax.lax.stop_gradient(energies.min())
    heights = energies - floor
    scale = model.lattice.c * model.J + 1 / beta + jnp.sort(heights)[1]
    ceiling = jax.lax.stop_gradient(jnp.where(scale > 0, CEILING * scale, jnp.inf))
    return jnp.minimum(heights, ceiling), floor


def typical_jumps(model: BoseHubbard, beta: Scalar) -> float | None:
    """A generous mean number of jumps on an edge, or None where the parameters are traced."""
    values = known((model, beta))
    if values is None:
        return None
    model, beta = values
    with jax.ensure_compile_time_eval():
        heights = np.asarray(site_energies(model, beta)[0])
    _, order = mean_field_site(heights, model.lattice.c, float(model.J), float(beta))
    return 2 * float(beta * model.J) * order**2
