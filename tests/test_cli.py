import json

import jax
import pytest
from oracles import point

import jaxcav as jc
from jaxcav._cli import main

POINT = "solve --c 4 --J 0.1 --mu 0.5 --beta 20 --n-max 5 --size 2048 --seed 3"


def test_json_repeats_the_parameters_and_matches_the_library(capsys):
    assert main([*POINT.split(), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    solution = jc.solve(point("C")[0], jc.Population(size=2048), beta=20, key=jax.random.key(3))
    assert report["energy"] == {"value": solution.energy.value, "error": solution.energy.error}
    assert report["model"] == {"c": 4, "J": 0.1, "mu": 0.5, "U": 1.0, "n_max": 5}
    assert (report["version"], report["seed"], report["beta"]) == (jc.__version__, 3, 20.0)


def test_an_unconverged_table_sets_the_exit_status(capsys):
    assert main([*POINT.split(), "--mu", "9", "--beta", "2"]) == 3
    table = capsys.readouterr().out
    for text in (jc.__version__, "seed=3", "mu=9.0", "Bethe(4)", "beta=2.0", "Raise n_max"):
        assert text in table


@pytest.mark.parametrize(
    "flags", ["--J -1", "--beta 0", "--c 2.5", "--seed -1", "--size 100000000000"]
)
def test_bad_input_is_one_message(flags, capsys):
    with pytest.raises(SystemExit) as stop:
        main([*POINT.split(), *flags.split()])
    assert stop.value.code == 2
    assert flags.split()[0].lstrip("-") in capsys.readouterr().err.splitlines()[-1]


def test_other_methods(capsys):
    flags = ["solve", "--c", "4", "--J", "0.1", "--mu", "0.5", "--n-max", "5", "--json", "--method"]
    assert main([*flags, "static", "--beta", "20"]) == 0
    value = json.loads(capsys.readouterr().out)["free_energy"]["value"]
    assert value == pytest.approx(point("C")[2]["static_free_energy"], abs=1e-7)
    assert main([*flags, "mean-field", "--beta", "inf"]) == 0
    assert json.loads(capsys.readouterr().out)["beta"] == "inf"
    with pytest.raises(SystemExit):
        main([*flags, "static", "--beta", "20", "--size", "5"])
    assert "Static has no argument 'size'" in capsys.readouterr().err
