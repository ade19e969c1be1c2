"""A message names only methods that take the model."""

import re

import jax
import numpy as np
import pytest

import jaxcav as jc
from jaxcav._results.remedies import able_methods, remedy

METHODS = {
    "Bath": jc.Bath(1, sites=12),
    "BDMFT": jc.BDMFT(0),
    "MeanField": jc.MeanField(),
    "Population": jc.Population(),
    "Static": jc.Static(),
}


def bosons(lattice, **changes):
    return jc.BoseHubbard(lattice, **{"J": 0.1, "mu": -1.0, "n_max": 1} | changes)


def pair(lattice, n_max=1):
    return jc.BoseMixture(lattice, J=0.1, mu=-1.0, U=[[1, 0.5], [0.5, 1]], n_max=n_max)


BETHE, DIMER, DIRTY = jc.Bethe(3), jc.Graph([(0, 1)]), jc.Disorder([-1.0, -2.0])
MODELS = [bosons(x, V=V) for x in (BETHE, DIMER, jc.Square(), jc.Triangular()) for V in (0, 0.1)]
MODELS += [bosons(jc.Bethe(3, bipartite=True)), bosons(BETHE, mu=DIRTY)]
MODELS += [pair(BETHE), pair(jc.Square()), pair(BETHE, 11)]
MODELS += [bosons(BETHE, n_max=65), bosons(BETHE, n_max=129), bosons(BETHE, mu=DIRTY, n_max=129)]


@pytest.mark.parametrize("model", MODELS, ids=repr)
@pytest.mark.parametrize("beta", [1.0, np.inf])
def test_a_refusal_names_only_methods_that_do_not_refuse(model, beta):
    able = able_methods(model, beta)
    for name, method in METHODS.items():
        if name in able:
            method._require_model(model)
            continue
        with pytest.raises((TypeError, ValueError)) as refused:
            jc.solve(model, method, beta=beta, key=jax.random.key(0))
        text = str(refused.value).replace("without a Disorder MeanField", "")
        named = set(re.findall("|".join(METHODS), text)) - {name}
        assert named <= able


@pytest.mark.parametrize("model", MODELS[:12], ids=repr)
def test_the_methods_named_for_the_ground_state_solve_it(model):
    for name in able_methods(model, np.inf):
        assert jc.solve(model, METHODS[name], beta=np.inf, key=jax.random.key(0)).converged


def test_the_sentence():
    others = "Bath(levels=3)", "Population", "MeanField"
    assert remedy(MODELS[0], 1.0, "raise size", "", "lower J", methods=others) == (
        "Raise size, lower J, or use Bath(levels=3), Population or MeanField."
    )
    for model, beta in (MODELS[0], np.inf), (MODELS[1], 1.0), (pair(DIMER), 1.0):
        assert remedy(model, beta, "Raise levels", methods=("Population",)) == "Raise levels."


def test_refused_correlations_name_what_works():
    with pytest.raises(TypeError, match=r"Use Bath\.$"):
        jc.density_matrix(jc.solve(MODELS[0], jc.BDMFT(0), beta=np.inf), [1])
    for model in pair(BETHE), bosons(jc.Square(), V=0.1):
        with pytest.raises(TypeError, match=r"sublattices\.$"):
            jc.gaps(jc.solve(model, jc.MeanField(), beta=np.inf))
    with pytest.raises(ValueError, match=r"finite beta\.$"):
        jc.matsubara(jc.solve(bosons(DIMER), jc.MeanField(), beta=np.inf), [0])
