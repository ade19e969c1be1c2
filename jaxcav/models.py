"""Well-known Hamiltonians as a `Model`. Each is also an example of how to write one.

Their parameters may be traced. On a `Graph`, those of a site may be given for each site, and those
of a bond for each edge.
"""

from typing import Any as _Any

import numpy as _np

from . import Model as _Model
from . import operators as _operators
from ._support.checks import real_array as _real_array
from ._support.checks import suggests_keywords as _suggests_keywords

__all__ = ["jaynes_cummings_hubbard", "spinor_bose_hubbard", "xxz"]


def _by_site(**parameters: _Any) -> list[_Any]:
    """As factors of a matrix."""
    return [_real_array(name, x, ndim=None)[..., None, None] for name, x in parameters.items()]


def _exchange(g: _Any, lowering: _Any) -> list[tuple]:
    """g (a† a + h.c.)."""
    return [(g, lowering.T, lowering), (g, lowering, lowering.T)]


@_suggests_keywords
def spinor_bose_hubbard(
    lattice: _Any, *, J: _Any, mu: _Any, U: _Any = 1, U_spin: _Any, q: _Any = 0, n_max: int
) -> _Model:
    """Spin-1 bosons: the Bose-Hubbard model with `U_spin (S² - 2n)/2 + q (n_1 + n_-1)` added.

    `n_max` bounds the total of the three species, as in `operators.spinor`.
    """
    (a, n, x, y, z), J = _operators.spinor(n_max), _real_array("J", J, ndim=None)
    mu, U, U_spin, q = _by_site(mu=mu, U=U, U_spin=U_spin, q=q)
    squared, outer = _np.real(x @ x + y @ y + z @ z), n - a[1].T @ a[1]
    site = U / 2 * (n @ n - n) - mu * n + U_spin / 2 * (squared - 2 * n) + q * outer
    return _Model(lattice, site=site, bonds=[term for one in a for term in _exchange(-J, one)])


@_suggests_keywords
def jaynes_cummings_hubbard(
    lattice: _Any, *, J: _Any, mu: _Any, g: _Any = 1, detuning: _Any = 0, n_max: int
) -> _Model:
    """Cavities with `-mu (n + σ⁺σ⁻) + detuning σ⁺σ⁻ + g (a†σ⁻ + aσ⁺)`, whose photons hop with J.

    `n_max` bounds the photons, whose index is the slow one. The atom's ground state comes first.
    """
    photon, atom = _operators.boson(n_max).a, _operators.boson(1).a
    J = _real_array("J", J, ndim=None)
    a, lowering = _np.kron(photon, _np.eye(2)), _np.kron(_np.eye(len(photon)), atom)
    mu, g, detuning = _by_site(mu=mu, g=g, detuning=detuning)
    excited = lowering.T @ lowering
    site = -mu * (a.T @ a + excited) + detuning * excited + g * (a.T @ lowering + a @ lowering.T)
    return _Model(lattice, site=site, bonds=_exchange(-J, a))


@_suggests_keywords
def xxz(
    lattice: _Any, *, J_xy: _Any, J_z: _Any, h_x: _Any = 0, h_z: _Any = 0, S: float = 0.5
) -> _Model:
    """`Σ J_xy (S^x S^x + S^y S^y) + J_z S^z S^z - Σ (h_x S^x + h_z S^z)`, for spins of size S."""
    s, (h_x, h_z) = _operators.spin(S), _by_site(h_x=h_x, h_z=h_z)
    J_xy, J_z = _real_array("J_xy", J_xy, ndim=None), _real_array("J_z", J_z, ndim=None)
    bonds = [*_exchange(J_xy / 2, s.minus), (J_z, s.z, s.z)]
    return _Model(lattice, site=-h_x * s.x - h_z * s.z, bonds=bonds)
