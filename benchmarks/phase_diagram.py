"""Draws docs/phase_diagram.png, and times its three lobes with their compilation."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import timed

import jaxcav as jc


def lobes(method: object) -> list:
    model = jc.BoseHubbard(jc.Bethe(4), J=0.0, mu=0.0, n_max=7)
    return [jc.mott_lobe(model, method, n, beta=np.inf, points=34) for n in (1, 2, 3)]


if __name__ == "__main__":
    found, seconds = timed(lobes, jc.Bath(levels=3))
    tips = ", ".join(f"{lobe.tip_J.item():.5f} at {lobe.tip_mu.item():.3f}" for lobe in found)
    print(f"102 points in {seconds:.1f} s; tips: {tips}")
    figure, ax = plt.subplots(figsize=(5.4, 3.0), layout="constrained")
    jc.plot.phase_diagram(*found, ax=ax, label="cavity method")
    jc.plot.phase_diagram(*lobes(jc.MeanField()), ax=ax, label="mean field", linestyle="--")
    for n in 1, 2, 3:
        ax.text(0.002, n - 0.57, f"Mott, n = {n}")
    ax.text(0.042, 1.4, "superfluid")
    ax.set(xlim=(0, 0.06), ylim=(0, 3), xlabel="$J/U$", ylabel=r"$\mu/U$")
    ax.legend(title="c = 4, T = 0")
    figure.savefig(Path(__file__).parents[1] / "docs" / "phase_diagram.png", dpi=90)
