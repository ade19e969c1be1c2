"""The lattices on which a model can live."""

import equinox as eqx

from .checks import suggests_keywords, whole_number


class Bethe(eqx.Module):
    """The infinite Bethe lattice on which every site has `c` neighbours.

    `c = 1` is a dimer and `c = 2` the infinite chain.
    """

    c: int = eqx.field(static=True)

    @suggests_keywords
    def __init__(self, c: int) -> None:
        self.c = whole_number("c", c, least=1)

    def __repr__(self) -> str:
        return f"Bethe({self.c})"
