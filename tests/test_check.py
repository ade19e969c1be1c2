"""`jaxcav check`."""

import logging
import re

import jax
import pytest

import jaxcav as jc
from jaxcav._cli import answers, check, main


@pytest.mark.slow
def test_this_installation_passes(capsys, monkeypatch):
    monkeypatch.setattr(check, "_SIZES", check._SIZES[:1])
    assert main(["check"]) == 0
    report = capsys.readouterr().out
    for title in answers.PROBLEMS:
        assert re.search(rf"^{title} +ok .* cpu", report, re.MULTILINE)
    for text in f"jaxcav {jc.__version__}", "jaxlib", "Devices: ", " kernel", "Population(size=":
        assert text in report


def test_a_wrong_answer_or_an_error_fails_and_spares_the_other_tests(capsys, monkeypatch):
    right = answers.PROBLEMS["MeanField"]
    problems = {
        "off": lambda: right()._replace(found=0.625001),
        "nan": lambda: right()._replace(found=float("nan")),
        "broken": lambda: 1 / 0,
        "right": right,
    }
    monkeypatch.setattr(check, "PROBLEMS", problems)
    assert main(["check"]) == 1
    report = capsys.readouterr().out
    verdicts = re.findall(r"^\w+ +(ok|WRONG|FAILED) ", report, re.MULTILINE)
    assert verdicts == ["WRONG", "WRONG", "FAILED", "ok"]
    assert "ZeroDivisionError" in report and "Recommended" not in report


def test_the_size_recommended_is_the_least_that_fills_the_fastest_device():
    cpu = {4096: 0.01, 16384: 0.04}
    gpu = {4096: 0.02, 16384: 0.02, 65536: 0.03, 262144: 0.11}
    assert check.recommended({"cpu": cpu, "gpu": gpu}) == ("gpu", 65536)
    assert check.recommended({"cpu": cpu, "gpu": {4096: 0.5}}) == ("cpu", 16384)


@pytest.mark.parametrize("is_raised", [True, False])
def test_a_plugin_that_does_not_start_fails(is_raised, capsys, monkeypatch):
    """JAX raises the first time or only logs the error, and then offers the CPU."""
    devices, errors = jax.local_devices, [RuntimeError("cuInit failed")]

    def local_devices(**options):
        if errors and is_raised:
            raise errors.pop()
        if errors:
            logging.getLogger("jax._src.xla_bridge").error("Plugin error", exc_info=errors.pop())
        return devices(**options)

    monkeypatch.setattr(jax, "local_devices", local_devices)
    monkeypatch.setattr(check, "PROBLEMS", {})
    monkeypatch.setattr(check, "_SIZES", ())
    before = jax.config.jax_platforms
    jax.config.update("jax_platforms", None)
    try:
        assert main(["check"]) == 1
    finally:
        jax.config.update("jax_platforms", before)
    assert "cuInit failed" in capsys.readouterr().out
