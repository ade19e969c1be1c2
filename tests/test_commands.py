"""The shell commands of the README and the manual.

`jaxcav` runs from a wheel, outside the checkout. A command that would take an hour, never end or
need a cluster is taken as far as it can go. One of any other kind fails until it has a check here.
"""

import importlib.metadata
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import xarray

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.DOTALL | re.MULTILINE)
NOT_SHELL = {"", "python", "py", "text", "json", "toml"}
# In running text a command is told from other code by its first word, or by a flag.
INLINE = re.compile(
    r"([A-Z_]+=\S+ )*("
    r"(jaxcav|pip3?|python3?|pytest|mkdocs|ruff|pyright|git|uv|conda|bash|sh|cd|export|make|"
    r"sbatch|srun|mpirun|jupyter) .*|\.ci/.*|[a-z][\w./-]*( [\w./-]+)* --?[a-z].*)"
)
# At its default size the sampler takes up to a minute a point.
REDUCED = ["--size", "256", "--warmup", "20", "--sweeps", "20"]
# Runs a benchmark until it has imported all it needs and accepted its arguments.
UNTIL_PARSED = """
import argparse, pathlib, runpy, sys
parse = argparse.ArgumentParser.parse_args
argparse.ArgumentParser.parse_args = lambda *given: parse(*given) and sys.exit(0)
run_path = runpy.run_path
runpy.run_path = lambda script, run_name: run_path(
    script, run_name=run_name if "argparse" in pathlib.Path(script).read_text() else ""
)
entry = pathlib.Path(sys.argv.pop(1))
sys.path.insert(0, str(entry.parent))
run_path(str(entry), run_name="__main__")
"""


def commands(text):
    """A script that begins with #! counts as one command."""
    lines = []
    for language, block in FENCE.findall(text):
        if block.startswith("#!"):
            yield block
        elif language not in NOT_SHELL:
            lines += block.replace("\\\n", " ").splitlines()
    spans = (" ".join(span.split()) for span in re.findall(r"`([^`]+)`", FENCE.sub("", text)))
    for line in [*lines, *filter(INLINE.fullmatch, spans)]:
        parts = re.split(r"&&|\|\|?|;", re.sub(r"(^|\s)#.*", "", line))
        yield from filter(None, map(str.strip, parts))


def run(*words, status=(0,), **options):
    result = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert result.returncode in status, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A folder with the wheel installed in it."""
    folder, pip = tmp_path_factory.mktemp("wheel"), (sys.executable, "-m", "pip")
    run(*pip, "wheel", "--no-deps", "-w", folder, ROOT)
    run(*pip, "install", "--no-deps", "--target", folder / "site", *folder.glob("*.whl"))
    where = "import importlib.util; print(importlib.util.find_spec('jaxcav').origin)"
    assert str(folder) in run(sys.executable, "-c", where, cwd=folder, env=using(folder / "site"))
    return folder / "site"


def using(site):
    return os.environ | {"PYTHONPATH": str(site)}


def check_jaxcav(words, site, folder):
    if len(words) == 2:  # the text only names a subcommand
        words = [*words, "--help"]
    is_reduced = not {"--method", "--size", "--help"} & set(words)
    output = run(
        site / "bin" / "jaxcav",
        *words[1:],
        *REDUCED * is_reduced,
        status=(0, 3) if is_reduced else (0,),  # so short a run need not converge
        cwd=folder,
        env=using(site),
    )
    if "--path" in words:
        grid = xarray.load_dataset(folder / words[words.index("--path") + 1])
        assert grid.done.all() and grid.energy.notnull().all()
    else:
        assert ("usage:" if "--help" in words else "density") in output


def check_pip(words, site, folder):
    """The wheel builds and installs, and has the extras. `.ci/run` installs those."""
    target = re.fullmatch(r"pip install (?:-e )?\.(?:\[(.*)\])?", " ".join(words))
    assert target, "only an installation of this project can be checked"
    (wheel,) = importlib.metadata.distributions(name="jaxcav", path=[str(site)])
    assert set(re.findall(r"\w+", target[1] or "")) <= set(wheel.metadata.get_all("Provides-Extra"))


def check_pytest(words, site, folder):
    output = run(sys.executable, "-m", *words, "--collect-only", "-q", cwd=ROOT)
    assert re.search(r"[1-9]\d* tests collected", output)


def check_mkdocs(words, site, folder):
    """`serve` never ends, so the pages that it would serve are built."""
    pytest.importorskip("mkdocs")
    run(sys.executable, "-m", *words, "--help", cwd=ROOT)
    run(sys.executable, "-m", "mkdocs", "build", "--site-dir", folder, cwd=ROOT)
    assert (folder / "api" / "index.html").exists()


def check_benchmark(words, site, folder):
    assert words[1] == "benchmarks/run.py", "only a benchmark can be checked"
    entry = ROOT / words[1]
    output = run(sys.executable, "-c", UNTIL_PARSED, entry, *words[2:], cwd=folder, env=using(site))
    if len(words) == 2:  # every script is listed, with what it measures
        listed = re.findall(r"^  (\w+) +\S", output, re.MULTILINE)
        assert {*listed, "common", "run"} == {x.stem for x in entry.parent.glob("[!_]*.py")}


def check_ci(words, site, folder):
    """It runs these very tests."""
    assert os.access(ROOT / words[0], os.X_OK)
    run("bash", "-n", ROOT / words[0])


def check_batch_script(words, site, folder):
    """With a stand-in for `srun`. test_devices.py runs what it would start."""
    (script,) = words
    options = " ".join(re.findall(r"^#SBATCH (.*)", script, re.MULTILINE)).split()
    assert options, "only a SLURM script can be checked"
    assert all(re.fullmatch(r"--(nodes|(ntasks|gpus)-per-node)=\d+", x) for x in options)
    assert run("bash", "-euc", 'srun() { echo "$@"; }\n' + script, cwd=folder) == "python run.py\n"


CHECKS = {
    "jaxcav": check_jaxcav,
    "pip": check_pip,
    "pytest": check_pytest,
    "mkdocs": check_mkdocs,
    "python": check_benchmark,
    ".ci/run": check_ci,
    "#!/bin/bash": check_batch_script,
}
COMMANDS = sorted({command for page in PAGES for command in commands(page.read_text())})


def test_commands_are_found_wherever_they_stand():
    page = "`mu < -cJ`, `frob --all` or `git\npull`\n```bash\na \\\n-b && c  # d\n```\n"
    assert [command.split() for command in commands(page)] == [
        ["a", "-b"],
        ["c"],
        ["frob", "--all"],
        ["git", "pull"],
    ]


def test_every_command_is_of_a_known_kind():
    assert {command.split()[0] for command in COMMANDS} == set(CHECKS)


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.splitlines()[-1])
def test_documented_command(command, site, tmp_path):
    words = [command] if command.startswith("#!") else shlex.split(command)
    CHECKS[command.split()[0]](words, site, tmp_path)
