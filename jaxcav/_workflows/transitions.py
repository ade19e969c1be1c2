"""The superfluid transition, where the symmetric solution turns unstable."""

import contextlib
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.optimize import minimize_scalar

from .._method import Method, Request, Symmetric
from .._model.disorder import Disorder, centre, mapped
from .._model.general import Model
from .._model.hamiltonian import (
    AnyModel,
    BoseHubbard,
    checked_problem,
    is_disordered,
    uniform_problem,
    varied,
)
from .._model.lattices import Bethe, Graph
from .._results.estimate import Estimate
from .._results.verdicts import Check
from .._support.checks import real_array, suggests_keywords
from .._support.precision import Scalar, float64
from .families import is_family, member, require_parameters
from .filling import Filling, checked_density
from .roots import Keys, Trials
from .solve import checked_method, cutoff_checks, report, require_numbers

_VARIABLES = ("J", "mu", "U", "V", "beta")
_ORDERS = ("superfluid", "staggered", "glass")
ROOT_TOLERANCE = 1e-9


def _require_order(model: AnyModel, order: Any) -> None:
    if not isinstance(order, str) or order not in _ORDERS:
        raise ValueError(f"order must be one of {_ORDERS}, not {order!r}.")
    is_alike = not isinstance(model.lattice, Graph) and not is_disordered(model)
    if order != "superfluid" and not (is_alike and isinstance(model, BoseHubbard)):
        raise TypeError(
            f"order={order!r} needs one species on a lattice without disorder. Use solve, and "
            "compare the densities."
        )


def symmetric(
    model: AnyModel, method: Method, beta: Scalar, key: Any, order: str = "superfluid"
) -> Symmetric:
    with float64():
        model, beta = checked_problem(model, beta)
        if isinstance(model.lattice, Bethe) and model.lattice.c == 1:
            raise ValueError("The dimer has no transition. Use Bethe(c) with c of at least 2.")
        _require_order(model, order)
        method._require_model(model, beta, order)
        with method._placed(model):
            found = method._stability(Request(model, beta, key), order)
        return found._replace(checks=found.checks + cutoff_checks(model, found.weight_at_n_max))


def excess(found: Symmetric) -> Estimate:
    """Zero at the transition, and finite even where the stability is not."""
    value, error = float(found.stability.value), float(found.stability.error)
    if np.isnan(value):
        raise ValueError(" ".join(check.complaint() for check in found.checks if not check.passed))
    # An ordered solution that is the lower one wins before the other turns unstable.
    return Estimate(
        np.float64(max(1 - 2 / (value + 1), found.advantage)),
        np.float64(2 * error / (value + 1) ** 2),
    )


def shared_cutoff(problems: Iterable[tuple[AnyModel, Scalar]]) -> Any:
    """One that suits all, so that they share their compiled code and join smoothly."""
    cutoffs: Any = [checked_problem(*problem)[0].n_max for problem in problems]
    return cutoffs[0] and np.max(cutoffs, axis=0).tolist()


def root_checks(trials: Trials[Symmetric], root: Estimate, vary: str) -> list[Check]:
    found = trials.nearest(float(root))
    is_continuous = root.error > 0 or abs(excess(found).value) < 1e-3
    return [
        *found.checks,
        Check(
            is_continuous,
            lambda: (
                f"The stability jumps across 1 at {vary}={root}, where it is {found.stability}. "
                "The symmetric solution changes abruptly there. Compare with solve on both sides."
            ),
        ),
    ]


@suggests_keywords
def stability(
    model: AnyModel,
    method: Method,
    *,
    beta: Scalar,
    key: PRNGKeyArray | None = None,
    order: str = "superfluid",
) -> Estimate:
    """(c - 1) λ of the symmetric solution: below 1 in the insulator, above 1 in the superfluid.

    It is the factor by which a small condensate grows from one site to the next, and is smooth
    through the transition. It is infinite deep in a superfluid that has no symmetric solution.

    On a `Graph` it is that of the fastest mode, and zero on a forest. With a `Disorder` it is the
    typical value on random graphs, and its error includes its drift with their size.

    With `order="staggered"` it is the factor for a checkerboard on the uniform solution, and with
    `order="glass"` it is (c - 1) λ² of the density's mode.

    For a `Model` it is that of the most symmetric solution, against a uniform or staggered order.
    """
    require_numbers("stability", model, beta, key)
    found = symmetric(model, checked_method(method), beta, key, order)
    report(found.checks)
    return Estimate(found.stability.value, np.hypot(found.stability.error, found.drift))


class _AtDensity:
    """The symmetric solution at a fixed density. Each search starts where the last one ended."""

    def __init__(self, method: Method, density: float, keys: Keys) -> None:
        self.method, self.density, self.keys = method, density, keys
        self.mu: float | None = None

    def __call__(self, model: BoseHubbard, beta: Scalar) -> Symmetric:
        def evaluate(mu: float) -> Symmetric:
            found = symmetric(varied(model, mu=mu), self.method, beta, self.keys())
            if np.isnan(found.density.value) and all(check.passed for check in found.checks):
                raise TypeError(
                    f"On {model.lattice} at T > 0, the density at the transition is not known. "
                    "Leave density out, and solve beside the critical point for it."
                )
            return found

        filling = Filling(model, float(beta), self.density, evaluate)
        trials, self.mu = filling.trials, filling.mu(self.mu)
        if ends := filling.plateau(self.mu):  # a line of fixed filling leaves a lobe by its tip
            options = {"xatol": 1e-5 * filling.scale}
            best = minimize_scalar(lambda x: excess(trials[x]).value, bounds=ends, options=options)
            return trials[best.x]  # pyright: ignore[reportAttributeAccessIssue]
        found = trials[self.mu]
        if found.density.error == 0:
            return found
        other = trials[self.mu - filling.scale / 4]
        fall = found.density.value - other.density.value
        if fall < 5 * np.hypot(found.density.error, other.density.error):
            raise ValueError(
                f"At beta={beta:g} the density hardly depends on mu, so density={self.density} "
                "does not fix it. Lower beta, or use mott_lobe for the tip of a lobe."
            )
        slope = (found.stability.value - other.stability.value) / fall
        value = found.stability.value - slope * (found.density.value - self.density)
        error = np.hypot(found.stability.error, slope * found.density.error)
        return found._replace(stability=Estimate(value, error))


def _checked_bracket(bracket: Any, vary: str) -> tuple[float, float]:
    ends = np.asarray(real_array("bracket", bracket, ndim=1))
    if len(ends) != 2 or ends[0] == ends[1]:
        raise ValueError(f"bracket must be two different values of {vary}, not {bracket!r}.")
    return float(ends.min()), float(ends.max())


def _with_mean(name: str, parameter: Any, mean: float) -> Any:
    """One that differs from place to place keeps its shape: mu is shifted, the rest scaled."""
    if not isinstance(parameter, Disorder) and not np.ndim(parameter):
        return mean
    if name == "mu":
        return mapped(parameter, 1.0, mean - centre(parameter))
    if centre(parameter) == 0:
        raise ValueError(f"The model's {name} has the mean zero, so it cannot be scaled. Raise it.")
    return mapped(parameter, mean / centre(parameter), 0.0)


def _with_drift(trials: Trials[Symmetric], root: Estimate) -> Estimate:
    nearest = sorted(trials.results, key=lambda x: abs(x - float(root)))[:4]
    if not (drift := trials[nearest[0]].drift):
        return root
    slope = np.polyfit(nearest, [trials.at(x).value for x in nearest], 1)[0]
    return Estimate(root.value, np.hypot(root.error, drift / (2 * slope)))  # near 1, half is excess


def _require_transition(trials: Trials[Symmetric], ends: tuple[float, float], vary: str) -> None:
    if trials.significant(ends[0]) * trials.significant(ends[1]) > 0:
        shown = (f"{trials[x].stability} at {vary}={x:g}" for x in ends)
        raise ValueError(
            f"bracket holds no transition: the stability is {' and '.join(shown)}. Move one end so "
            "that it is below 1 at one and above 1 at the other. A jump of the density "
            "between two phases of the same order does not show in it: use scan for that."
        )


def _require_variable(model: Any, vary: str) -> None:
    if is_family(model):
        return require_parameters(model, [vary] * (vary != "beta"), "Name its argument in vary.")
    checked_problem(model, np.inf)
    other = "For any other, pass a function of it in place of the model."
    if isinstance(model, Model) and vary != "beta":
        raise ValueError(f'The only parameter that a Model names is vary="beta". {other}')
    if vary not in _VARIABLES:
        raise ValueError(f"vary must be one of {_VARIABLES}, not {vary!r}. {other}")
    if vary == "V" and not isinstance(model, BoseHubbard):
        raise ValueError("A mixture has no V. Vary J, mu, U or beta.")


def _family(model: Any, beta: Any, vary: str) -> Callable[..., tuple[Any, Scalar]]:
    _require_variable(model, vary)
    if (vary == "beta") != (beta is None):
        raise TypeError('Pass beta, unless vary="beta": then its values go in bracket.')

    def problem(x: float, **fixed: Any) -> tuple[Any, Scalar]:
        if vary == "beta":
            return varied(member(model) if is_family(model) else model, **fixed), x
        if is_family(model):
            return varied(member(model, **{vary: float(x)}), **fixed), beta
        return varied(model, **fixed, **{vary: _with_mean(vary, getattr(model, vary), x)}), beta

    return problem


@suggests_keywords
def critical(
    model: Any,
    method: Method,
    *,
    vary: str,
    bracket: tuple[float, float],
    beta: Scalar | None = None,
    density: float | None = None,
    key: PRNGKeyArray | None = None,
    order: str = "superfluid",
) -> Estimate:
    """The value of one parameter at which `stability` is 1, or else two free energies cross.

    Args:
        model: A model, which gives the other parameters. Or a function that returns one, and
            takes the parameter `vary` by name.
        method: How to solve it.
        vary: `"J"`, `"mu"`, `"U"`, `"V"`, `"beta"`, or the argument of that function. If a
            model's own differs between places or species, its mean is varied: mu is shifted, and
            the others scaled.
        bracket: Two values of that parameter, one in each phase.
        beta: The inverse temperature, unless it is varied.
        density: Keep this fixed instead of mu. Where a lobe is incompressible, that gives its tip.
        key: For `Population` or a `Disorder`. The noise of the runs, and any drift with the size
            of a disordered sample, are carried into the error of the root.
        order: `"superfluid"`, `"staggered"` or `"glass"`, as in `stability`.
    """
    method, keys = checked_method(method), Keys(key)
    require_numbers("critical", model, bracket, beta, density, key)
    problem, ends = _family(model, beta, vary), _checked_bracket(bracket, vary)
    model = checked_problem(*problem(ends[0]))[0] if density is None else problem(ends[0])[0]
    if density is None:
        n_max = shared_cutoff(map(problem, ends))
    else:
        if vary == "mu":
            raise ValueError('density fixes mu, so vary="mu" cannot go with it. Pass only one.')
        if order != "superfluid" or vary == "V":
            raise TypeError(
                "density cannot go with a V or an order of the density. Fix mu instead."
            )
        uniform_problem("critical at a fixed density", model, np.inf, real_lattices=True)
        density = checked_density(model, density)
        # The cutoff follows the mu that the search will be near, not the model's own.
        near = ((varied(x, mu=max(x.U, 0) * (density - 0.4)), b) for x, b in map(problem, ends))
        n_max = shared_cutoff(near if model.U > 0 else map(problem, ends))

    def trials_of(method: Method) -> Trials[Symmetric]:
        def at_mu(model: AnyModel, beta: Scalar) -> Symmetric:
            return symmetric(model, method, beta, keys(), order)

        at = at_mu if density is None else _AtDensity(method, density, keys)
        return Trials(lambda x: at(*problem(x, n_max=n_max)), excess)

    trials, tolerance, root = trials_of(method), ROOT_TOLERANCE * (ends[1] - ends[0]), None
    if pilot := method._pilot():
        rough = trials_of(pilot)
        with contextlib.suppress(ValueError):  # too noisy for this bracket, so full runs must do
            if rough.significant(ends[0]) * rough.significant(ends[1]) < 0:
                root = rough.root(*ends, tolerance, ends, trials)
    if root is None:
        _require_transition(trials, ends, vary)
        root = trials.root(*ends, tolerance, ends)
    report(root_checks(trials, root, vary))
    return _with_drift(trials, root)
