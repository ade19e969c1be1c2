"""What a trap and its gas must be like for the local density approximation."""

from typing import Any

import numpy as np
from jaxtyping import Float

import jaxcav as jc

from .._support.checks import real_array
from .._support.precision import is_staging, known

Image = Float[np.ndarray, "*site"]
# In atoms a site: the largest step between neighbours, and the largest estimated error.
_STEP, _ERROR = 0.75, 0.04
# The share of the peak density that may be left on the array's faces.
_ON_A_FACE = 0.01


def checked_gas(task: str, model: Any, method: Any, trap: Any, *others: Any) -> Any:
    """`trap` as an array, which may be traced."""
    is_plain = isinstance(model, jc.BoseHubbard) and not isinstance(model.lattice, jc.Graph)
    if not is_plain or any(isinstance(x, jc.Disorder) for x in (model.J, model.mu)):
        raise TypeError(
            f"model must be a BoseHubbard on Bethe(c) or a real lattice, without disorder, not "
            f"{model!r}. Site energies go in trap. For a Graph use solve."
        )
    if np.ndim(model.mu + model.U) or len(getattr(model.potential, "shape", ())) > 1:
        raise TypeError(
            f"model must have one mu and one U, not {model!r}. Site energies go in trap."
        )
    if isinstance(method, jc.Population):
        raise TypeError(f"{task} needs a method without noise, not Population. Use Bath(levels=3).")
    trap = real_array("trap", trap, ndim=None, finite=False)
    if trap.ndim == 0 or trap.size == 0:
        raise ValueError(
            f"trap must be an array with the energy of each site, but has shape {trap.shape}."
        )
    if is_staging() or known((model, trap, others)) is None:
        raise TypeError(
            f"{task} chooses its grid of mu as it goes, so it cannot be under jit or vmap. Call it "
            "outside them."
        )
    if not np.isfinite(lowest := np.min(known(trap))):  # pyright: ignore
        raise ValueError(
            f"The lowest energy in trap is {lowest}. It must be finite: only a wall may be inf."
        )
    return trap


def by_name(**images: Any) -> dict[str, Any]:
    """Those with labels, with their axes and sites in the order of the first such one."""
    labelled = [name for name, x in images.items() if hasattr(x, "dims") or hasattr(x, "axes")]
    if len(labelled) < 2:
        return images
    import xarray

    first, *others = labelled
    frame = xarray.DataArray(images[first])
    for name in others:
        image = xarray.DataArray(images[name])
        remedy = f"Label them alike, or pass numpy.asarray({name}) to go by position."
        if not set(image.dims) <= set(frame.dims):
            raise ValueError(
                f"{name} has the axes {image.dims}, and {first} {frame.dims}. {remedy}"
            )
        for axis in set(image.indexes) & set(frame.indexes):
            ours, theirs = frame[axis].values, image[axis].values
            if len(ours) == len(theirs):
                image = image.isel({axis: theirs.argsort()[ours.argsort().argsort()]})
            if not _are_same(ours, image[axis].values):
                raise ValueError(f"{name} and {first} have other coordinates on {axis!r}. {remedy}")
        if name == "error":  # which may be the same along an axis
            image = image.expand_dims({k: n for k, n in frame.sizes.items() if k not in image.dims})
        images[name] = image.transpose(*frame.dims, missing_dims="ignore").data
    return images


def _are_same(ours: np.ndarray, theirs: np.ndarray) -> bool:
    if ours.shape == theirs.shape and ours.dtype.kind == theirs.dtype.kind == "f":
        return np.allclose(ours, theirs, rtol=0, atol=1e-6 * np.ptp(ours))  # even in float32
    return np.array_equal(ours, theirs)


def _steps(trap: Image, values: Image, axis: int) -> Image:
    """From each site to the next, and zero at the faces. A wall counts as one."""
    inside = np.where(np.isfinite(trap), values, np.nan)
    return np.nan_to_num(np.diff(inside, axis=axis, prepend=np.nan, append=np.nan))


def steepness(J: float, beta: float, trap: Image, density: Image) -> list[str]:
    """A site feels its neighbours over about βJ spacings, and over one at the most."""
    axes = [k for k in range(trap.ndim) if trap.shape[k] > 2]
    step = max((abs(_steps(trap, density, k)).max() for k in axes), default=0.0)
    bends = sum(np.diff(_steps(trap, density, k), axis=k) for k in range(trap.ndim))
    if J == 0 or (step <= _STEP and np.abs(bends).max() * np.tanh(beta * J) ** 2 / 8 <= _ERROR):
        return []
    return [
        f"The trap is too steep for the local density approximation: the density changes by up to "
        f"{step:.2g} from one site to the next. Widen trap, or solve it as a Graph."
    ]


def cut_off(trap: Image, density: Image) -> list[str]:
    """Along an axis on which the trap is flat, the array is a box."""
    axes = [k for k in range(trap.ndim) if trap.shape[k] > 2 and _steps(trap, trap, k).any()]
    left = max((density.take([0, -1], axis=k).max() for k in axes), default=0.0)
    if left <= _ON_A_FACE * density.max():
        return []
    return [
        f"The array cuts off the cloud: the density on its edge is still {left:.2g}. Enlarge trap, "
        "unless the gas does have a wall there."
    ]
