"""Advice that names only methods which take the problem at hand."""

from typing import Any

import numpy as np

from .._model.crystals import UnitCell
from .._model.hamiltonian import (
    AnyModel,
    BoseHubbard,
    is_disordered,
    is_extended,
    is_uniform,
    site_states,
)
from .._support.precision import known


def able_methods(model: AnyModel, beta: Any) -> set[str]:
    """Those that `solve` does not refuse, by name. A beta that is not known counts as finite."""
    size = site_states(model) - isinstance(model, BoseHubbard)
    is_real = isinstance(model.lattice, UnitCell)
    has_paths = known(beta) != np.inf and not is_real and not is_extended(model)
    takes = {
        "Bath": size <= 128,
        "Population": size <= 128 and has_paths,
        "BDMFT": size <= 128 and is_uniform(model) and not is_real,
        "Static": size <= 64 and has_paths and not is_disordered(model),
        "MeanField": not is_disordered(model),
    }
    return {name for name, is_able in takes.items() if is_able}


def remedy(model: AnyModel, beta: Any, *changes: str, methods: tuple[str, ...] = ()) -> str:
    """A sentence such as "Raise levels, lower beta, or use Population."

    Of `methods`, which may show settings as in "Bath(levels=3)", it drops those that would refuse
    this model at this `beta`. Empty `changes` are dropped too.
    """
    able = able_methods(model, beta)
    names = [name for name in methods if name.partition("(")[0] in able]
    options = list(filter(None, [*changes, names and f"use {_either(names, ' or ')}"]))
    sentence = _either(options, ", or ") if options else "no other method takes this model"
    return f"{sentence[0].upper()}{sentence[1:]}."


def _either(options: list[Any], last: str) -> str:
    return last.join(filter(None, [", ".join(options[:-1]), options[-1]]))
