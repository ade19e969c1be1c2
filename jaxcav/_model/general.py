"""A lattice with any Hamiltonian on its sites and bonds."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Complex, Float

from .._support.arrays import frozen, namespace
from .._support.checks import matrices, replaceable, suggests_keywords
from .._support.precision import has_tracers, known
from .crystals import UnitCell
from .cutoff import LARGEST_CUTOFF
from .lattices import Bethe, Graph
from .operators import orthonormal
from .parameters import parameter, require_lattice

# Of the largest entry: a fault in a sum that is only rounding, even in single precision.
_ROUNDING = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Terms:
    """The A and the B of each bond term, as real and imaginary parts. Equal ones hash alike."""

    parts: Float[np.ndarray, "term 2 2 state state"]

    def __hash__(self) -> int:
        return hash(self.parts.tobytes())

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Terms) and np.array_equal(self.parts, other.parts)


@functools.lru_cache(maxsize=64)
def expansion(
    terms: Terms,
) -> tuple[
    Float[np.ndarray, "operator state state"], Complex[np.ndarray, "term operator operator"]
]:
    """Orthonormal real matrices, each symmetric or antisymmetric, and each A ⊗ B in them."""
    parts = terms.parts / (abs(terms.parts).max(axis=(2, 3, 4), keepdims=True) + 1e-300)
    parts = parts.reshape(-1, *parts.shape[-2:])
    basis = orthonormal([x + sign * x.T for x in parts for sign in (1, -1)])
    if not len(basis):
        basis = np.eye(parts.shape[-1])[None] / np.sqrt(parts.shape[-1])
    shares = np.einsum("tspij,p,aij->sta", terms.parts, [1, 1j], basis, optimize=True)
    return basis, shares[0][:, :, None] * shares[1][:, None]


def parities(basis: Float[np.ndarray, "operator state state"]) -> Float[np.ndarray, " operator"]:
    """1 for a symmetric matrix, -1 for an antisymmetric one, and 0 for one such as a."""
    return (np.einsum("aij,aji->a", basis, basis) / (basis**2).sum(axis=(1, 2))).round()


def _replaced(_terms: Terms, _g: dict[str, Any], **given: Any) -> dict[str, Any]:
    return {"bonds": _bonds(_terms, _g)} | given


def _bonds(terms: Terms, g: dict[str, Any]) -> list[tuple[Any, Any, Any]]:
    def whole(x: Any) -> Any:
        return x[0] + 1j * x[1] if x[1].any() else x[0].copy()

    return [(g[str(k)], whole(A), whole(B)) for k, (A, B) in enumerate(terms.parts)]


def _checked_term(place: int, term: Any, lattice: Any, states: int) -> tuple[Any, list[Any]]:
    name = f"bonds[{place}]"
    if not isinstance(term, tuple | list) or len(term) != 3:
        raise TypeError(f"{name} must be a triple (g, A, B). Pass a list of them, even for one.")
    if has_tracers(term[1:]):
        raise TypeError(f"A and B in {name} cannot be traced. Put what varies in g, or in site.")
    pair = [matrices(f"{x} in {name}", y) for x, y in zip("AB", term[1:], strict=True)]
    if any(x.shape != (states, states) for x in pair):
        raise ValueError(
            f"A and B in {name} have the shapes {pair[0].shape} and {pair[1].shape}, but site has "
            f"{states} states. Pass matrices of that size."
        )
    if np.iscomplexobj(term[0]):
        raise TypeError(f"g in {name} is complex. Pass a real one, and put its phase in A.")
    return parameter("J", term[0], lattice, f"g in {name}"), [[x.real, x.imag] for x in pair]


class Model(eqx.Module):
    """`H = Σ_i site_i + Σ_⟨ij⟩ Σ_terms g A_i B_j`, for `Bath` and `MeanField`.

    No symmetry is declared: the conserved charges are found from the matrices. It is a pytree,
    differentiable in `site` and in each `g`, and `dataclasses.replace` gives a changed model.

    Args:
        lattice: `Bethe(c)`, with or without two sublattices, a real lattice, or a `Graph`.
        site: A real Hermitian matrix, or one for each site of a graph or cell, or each sublattice.
        bonds: Terms `(g, A, B)`, with A on the first site of every edge and B on the second. On a
            graph or cell, `g` may be given for each edge. Their sum must be Hermitian and real,
            though one such as S^y S^y may use complex matrices. On `Bethe(c)` without sublattices
            it must not change when the two sites are exchanged.

    Matrices may be lists, or arrays of NumPy, JAX or `scipy.sparse`.
    """

    lattice: Any
    site: Float[Any, "*site state state"]
    _g: dict[str, Float[Any, "*edge"]]
    _terms: Terms = eqx.field(static=True)
    n_max: ClassVar[None] = None
    _chooses_n_max: ClassVar[bool] = False

    @replaceable("_terms", _replaced)
    @suggests_keywords
    def __init__(
        self,
        lattice: Bethe | UnitCell | Graph,
        *,
        site: ArrayLike | Sequence,
        bonds: Sequence[tuple[Any, Any, Any]],
    ) -> None:
        self.lattice, given = require_lattice(lattice), matrices("site", site)
        places = 2 * lattice.bipartite if isinstance(lattice, Bethe) else lattice.n_sites
        if given.ndim > 2 and (given.shape[:-2] != (places,) or not places):
            each = f", or one for each of its {places} sites" * bool(places)
            raise ValueError(f"site has shape {given.shape}. On {lattice}, pass one matrix{each}.")
        if not 2 <= (states := given.shape[-1]) <= LARGEST_CUTOFF:
            raise ValueError(f"site has {states} states. Give it from 2 to {LARGEST_CUTOFF}.")
        if np.iscomplexobj(given):
            values = known(given)
            if values is None or abs(values.imag).max() > 1e-14 * abs(values).max():
                raise ValueError(
                    "site is complex, and jaxcav takes real Hamiltonians. Choose a basis in which "
                    "it is real, as by turning a field along y to x, or pass its real part."
                )
        self.site = given.real
        if not isinstance(bonds, Sequence) or isinstance(bonds, str):
            raise TypeError(f"bonds must be a list of triples (g, A, B), not {bonds!r:.60}.")
        terms = [_checked_term(k, x, lattice, states) for k, x in enumerate(bonds)]
        self._g = {str(k): g for k, (g, _) in enumerate(terms)}
        self._terms = Terms(np.reshape([x for _, x in terms], (-1, 2, 2, states, states)) + 0.0)
        if plain := known((self.site, self._g)):
            for is_faulty, complaint in faults(lattice, self._terms, *plain):
                if is_faulty:
                    raise ValueError(complaint())

    @property
    def bonds(self) -> list[tuple[Any, Any, Any]]:
        """The terms `(g, A, B)`. In a gradient, each `g` is the slope in it."""
        return _bonds(self._terms, self._g)

    def __repr__(self) -> str:
        return f"Model({self.lattice}, {np.shape(self.site)[-1]} states, {len(self._g)} bond terms)"


def strengths(lattice: Any, g: dict[str, Any]) -> Float[Any, "edge term"]:
    ones = np.ones(1 if isinstance(lattice, Bethe) else len(lattice.edges))
    columns = [g[str(k)] * ones for k in range(len(g))]
    return namespace(*columns).stack(columns, axis=1) if g else ones[:, None][:, :0]


def faults(lattice: Any, terms: Terms, site: Any, given: dict[str, Any]) -> list[tuple[Any, Any]]:
    """Whether each fault is there, and what to say of it. The numbers may be traced."""
    (basis, products), site, g = expansion(terms), frozen(site), frozen(strengths(lattice, given))
    xp, signs = namespace(site, g), parities(basis)
    total = xp.tensordot(g, products, 1)
    allowed = _ROUNDING * (abs(g) @ abs(products).max(axis=(1, 2), initial=0.0))[:, None, None]

    def fault(image: Any, complaint: str) -> tuple[Any, Any]:
        """That the sum changes when each term is replaced by its `image`."""
        excess = total - xp.tensordot(g, image, 1)

        def blamed() -> str:
            shares = np.einsum("et,eab,tab->t", g, excess.conj(), products - image).real
            return complaint.format(term=f"bonds[{np.argmax(shares >= 0.999 * shares.max())}]")

        return (abs(excess) > allowed).any(), blamed

    found = [
        (
            (abs(site - site.swapaxes(-1, -2)).max() > _ROUNDING * abs(site).max()),
            lambda: "site is not Hermitian. Add the conjugate of each term, as in x + x.T.",
        ),
        fault(
            products.conj() * np.outer(signs, signs),
            "The sum of bonds is not Hermitian: the conjugate of {term} is missing. Add "
            "(g, A.conj().T, B.conj().T), with the same g.",
        ),
        fault(
            products.conj(),
            "The sum of bonds is not real, because of {term}, and jaxcav takes real Hamiltonians. "
            "Choose a basis in which it is real, or drop that term.",
        ),
    ]
    if isinstance(lattice, Bethe) and not lattice.bipartite:
        complaint = (
            f"The sum of bonds is not symmetric in the two sites, and an edge of {lattice} has no "
            f"direction. Add (g, B, A) for {{term}}, or use Bethe({lattice.c}, bipartite=True)."
        )
        found.append(fault(products.swapaxes(1, 2), complaint))
    return found
