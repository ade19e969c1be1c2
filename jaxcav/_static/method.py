"""`Static`: its settings, its pure layer, and the `Solution` it builds."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._files.records import stored
from .._mean_field.minima import minima
from .._mean_field.uniform import best_order
from .._method import Method, Request, Symmetric
from .._model.hamiltonian import BoseHubbard, typical_jumps, uniform_problem
from .._model.lattices import Graph, Links
from .._results.estimate import exact
from .._results.solution import Solution
from .._results.verdicts import Check
from .._support.checks import (
    optional_whole_number,
    positive_number,
    require_finite,
    require_plain,
    suggests_keywords,
    whole_number,
)
from .._support.memory import require_memory
from .._support.precision import Scalar, float64, has_tracers, is_staging, known, to_numpy
from .._thermal.bosons import cell_of
from .._thermal.couplings import Couplings
from .._thermal.sites import Sites, site_means
from .._thermal.thermodynamics import solution
from .fit import fit, growth, signature
from .functional import Site, StaticAnsatz, Table, reduced_free_energy
from .propagation import places, propagate

# Few sizes, so that nearby parameters share their compiled code.
_MAX_JUMPS = (16, 24, 32, 48, 64, 80, 96, 128, 160, 192)
_WITHOUT_VALUES = 32
_LARGEST_TAIL = 1e-9
_SEED_ORDER = 0.3


@jax.jit
def _free_energy(couplings: Couplings, ansatz: StaticAnsatz) -> Float[Array, ""]:
    site = Site.of(couplings, len(ansatz.phi))
    return reduced_free_energy(site, ansatz, couplings.c) / couplings.beta + couplings.floor


@eqx.filter_jit
def _start(couplings: Couplings, max_jumps: int, old: StaticAnsatz | None) -> StaticAnsatz:
    """Mean field, or an earlier fit. Either way with a condensate, which could not arise later."""
    order = jnp.maximum(best_order(couplings), _SEED_ORDER)
    seed = StaticAnsatz.poisson(max_jumps + 1, couplings.beta * couplings.J * order**2)
    if old is None:
        return seed
    kept = jnp.pad(old.phi, (0, max_jumps))[: max_jumps + 1, : max_jumps + 1]
    is_ordered = jnp.linalg.norm(kept * (1 - np.eye(max_jumps + 1))) > 0.1
    is_near = jnp.vdot(kept, seed.phi) > 0.5
    return StaticAnsatz(
        jnp.where(is_near, jnp.where(is_ordered, kept, (kept + seed.phi) / 2), seed.phi)
    )


def _tail_check(tail: Any, known_tail: Any, max_jumps: int) -> Check:
    return Check(
        tail <= _LARGEST_TAIL,
        lambda: (
            f"The edge of the table has weight {known_tail:.2g}, above {_LARGEST_TAIL:g}, so "
            f"max_jumps={max_jumps} shapes the result. Raise max_jumps."
        ),
    )


@stored("Static")
class Static(Method):
    """The paper's static approximation, fitted by descent on the Bethe free energy.

    Args:
        max_jumps: The table ρ(n₊, n₋) reaches this many jumps in each direction. With `None` it is
            chosen from βJ and the density, and enlarged if the fit reaches its edge; where the
            parameters are traced it is 32.
        optimizer: Any optax optimiser; L-BFGS with `None`.
        max_steps: Bound on the optimiser's steps.
        tolerance: The fit has converged when the gradient of βf / c has this norm.
    """

    _largest_n_max: ClassVar[int] = 64
    _wide_graph: ClassVar[int] = 512  # each edge has two tables
    _takes_graphs: ClassVar[bool] = True
    _measures_hopping: ClassVar[bool] = False

    max_jumps: int | None = eqx.field(static=True)
    optimizer: optax.GradientTransformation | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    @suggests_keywords
    def __init__(
        self,
        *,
        max_jumps: int | None = None,
        optimizer: optax.GradientTransformation | None = None,
        max_steps: int = 2000,
        tolerance: float = 1e-9,
    ) -> None:
        self.max_jumps = optional_whole_number("max_jumps", max_jumps, least=1)
        if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
            raise TypeError(
                f"optimizer must be an optax optimiser such as optax.adam(0.01), not {optimizer!r}."
            )
        self.optimizer = optimizer
        self.max_steps = whole_number("max_steps", max_steps, least=1)
        self.tolerance = positive_number("tolerance", tolerance)

    def _identity(self) -> dict[str, Any]:
        return {"method": self, "optimizer": self.optimizer and signature(self.optimizer)}

    def _table_sizes(self, model: BoseHubbard, beta: Scalar) -> list[int]:
        """The values of `max_jumps` to try, in order."""
        if self.max_jumps is not None:
            return [self.max_jumps]
        jumps = typical_jumps(model, beta)
        if jumps is None:
            return [_WITHOUT_VALUES]
        needed = jumps / 2 + 6 * math.sqrt(jumps / 2) + 6
        if needed > _MAX_JUMPS[-1]:
            raise ValueError(
                f"At this beta the table would need max_jumps={needed:.0f}, and at most "
                f"{_MAX_JUMPS[-1]} is chosen for you. Lower beta, pass max_jumps, or use "
                "MeanField(), to which the static ansatz tends as beta grows."
            )
        return [size for size in _MAX_JUMPS if size >= needed]

    def _start(self, couplings: Couplings, max_jumps: int, old: Any = None) -> StaticAnsatz:
        orders = couplings.c * max_jumps
        require_memory(
            100 * orders**2
            + 20 * orders * max_jumps**2
            + 8 * (orders * (couplings.n_max + 1)) ** 2,
            f"A static table with max_jumps={max_jumps} at c={couplings.c}",
            "Lower max_jumps.",
        )
        old = old if isinstance(old, StaticAnsatz) and old.phi.ndim == 2 else None
        return _start(*jax.lax.stop_gradient((couplings,)), max_jumps, jax.lax.stop_gradient(old))

    def init(self, model: BoseHubbard, beta: Scalar) -> StaticAnsatz:
        """A starting ansatz for `free_energy`, from which either phase can be reached."""
        with float64(model, beta):
            model, beta = uniform_problem("The pure layer", model, beta)
            require_finite(beta, "Static")
            self._require_model(model)
            size = self._table_sizes(model, beta)[0]
            return to_numpy(self._start(Couplings.of(model, beta), size))

    def free_energy(
        self, model: BoseHubbard, beta: Scalar, ansatz: StaticAnsatz | Table
    ) -> Float[Array, ""]:
        """The Bethe free energy per site, to be minimised.

        `ansatz` comes from `init` or a solution's `state`, or is a square array `rho[n₊, n₋]` of
        any norm. Only its symmetric part counts: over other tables there is no minimum.
        """
        with float64(model, beta, ansatz):
            model, beta = uniform_problem("The pure layer", model, beta)
            require_finite(beta, "Static")
            require_plain("ansatz", ansatz)
            self._require_model(model)
            couplings = Couplings.of(model, beta)
            if not isinstance(ansatz, StaticAnsatz):
                shape = np.shape(ansatz)
                if len(shape) != 2 or shape[0] != shape[1] or shape[0] < 2:
                    raise ValueError(
                        "ansatz must come from Static.init, or be a square array rho[n_plus, "
                        f"n_minus] of at least 2 by 2, but it has shape {shape}."
                    )
                rho = jnp.asarray(ansatz, jnp.float64)
                ansatz = StaticAnsatz.from_rho(rho, couplings.beta * couplings.J)
            return to_numpy(_free_energy(couplings, ansatz))

    def _propagate(self, request: Request) -> tuple[Solution, list[Check]]:
        model, beta = request.model, request.beta
        require_finite(beta, "Static")
        if has_tracers((model, beta)) or is_staging():
            raise TypeError("On a Graph, Static cannot be under jit, vmap or grad. Use MeanField.")
        if self.optimizer is not None:
            raise ValueError("On a Graph, Static passes messages and takes no optimizer. Drop it.")
        sites, links, sizes = (
            Sites.of(model, beta),
            Links(model.lattice),
            self._table_sizes(model, beta),
        )
        order = jnp.abs(minima(cell_of(model, beta)).means[0, :, 0])
        while True:
            max_jumps = sizes.pop(0)
            orders = places(links).astype(float) * max_jumps
            require_memory(
                np.sum(orders**3) * 30 / max_jumps + 40 * np.sum(orders) * (model.n_max + 1) ** 2,
                f"Static tables with max_jumps={max_jumps} on {model.lattice}",
                "Lower max_jumps.",
            )
            found = propagate(sites, links, order, max_jumps, self.max_steps, self.tolerance)
            change = found.changes[-1]
            if found.tail <= _LARGEST_TAIL or not change <= self.tolerance or not sizes:
                break
        check = Check(
            change <= self.tolerance,
            lambda: (
                f"The tables still move by {change:.2g} after {len(found.changes)} steps, above "
                f"tolerance={self.tolerance:g}. Raise max_steps."
            ),
        )
        diagnostics = {"steps": len(found.changes), "residual": change, "max_jumps": max_jumps}
        diagnostics |= {"tail": found.tail} | site_means(found.estimates)
        result = solution(request, self, found.estimates, found.ansatz, **diagnostics)
        return result, [check, _tail_check(found.tail, found.tail, max_jumps)]

    def _stability(self, request: Request, order: str) -> Symmetric:
        found, checks = self._solve(request, symmetric=True)
        # The growth is a difference from one. Its rounding would pass for a correlation length.
        value = float(growth(Couplings.of(request.model, request.beta), found.state))
        value = max(value, 0.0) if request.model.J > 0 else 0.0
        return Symmetric(exact(value), to_numpy(found.density), found.occupation.value[-1], checks)

    def _solve(self, request: Request, symmetric: bool = False) -> tuple[Solution, list[Check]]:
        model, beta = request.model, request.beta
        if isinstance(model.lattice, Graph):
            return self._propagate(request)
        require_finite(beta, "Static")
        couplings, old = Couplings.of(model, beta), request.init and request.init.state
        sizes = iter(self._table_sizes(model, beta))
        max_jumps = next(sizes)
        while True:
            start = self._start(couplings, max_jumps, old)
            result = fit(
                couplings, start, self.optimizer, self.max_steps, self.tolerance, symmetric
            )
            record = known((result.tail, result.gradient_norm, result.steps))
            tail, norm, steps = record or (0.0, 0.0, self.max_steps)
            if (
                tail <= _LARGEST_TAIL
                or not norm <= self.tolerance
                or not (larger := next(sizes, 0))
            ):
                break
            max_jumps, old = larger, result.ansatz
        checks = [
            Check(
                result.gradient_norm <= self.tolerance,
                lambda: (
                    f"The fit stopped after {steps} steps with a gradient of {norm:.2g}, above "
                    f"tolerance={self.tolerance:g}. Raise max_steps, or change the optimizer."
                ),
            ),
            _tail_check(result.tail, tail, max_jumps),
        ]
        history = known(result.loss_history)
        diagnostics = {
            "rho": result.ansatz.rho(couplings.beta * couplings.J),
            "loss_history": result.loss_history if history is None else history[: steps + 1],
            "steps": result.steps,
            "gradient_norm": result.gradient_norm,
            "max_jumps": max_jumps,
            "tail": result.tail,
        }
        return solution(request, self, result.estimates, result.ansatz, **diagnostics), checks
