"""A number with its statistical error."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._model.precision import known
from .._model.records import stored


def with_error(value: float, error: float) -> str:
    """`0.2516(12)`: two digits of the error, in the last places of the value."""
    if isinstance(value, complex):
        imaginary = with_error(value.imag, error.imag)
        return (
            f"{with_error(value.real, error.real)}{'' if imaginary[0] == '-' else '+'}{imaginary}j"
        )
    if error == 0 or not math.isfinite(value):
        return f"{value + 0.0:.10g}"
    if not math.isfinite(error):
        return f"{value:.3g}({error})"
    place = int(f"{error:.1e}".split("e")[1]) - 1
    digits = round(error / 10.0**place)
    leading = math.floor(math.log10(max(abs(value), error)))
    if place <= 0 and -5 < leading < 7:
        return f"{round(value, -place) + 0.0:.{-place}f}({digits})"
    leading = max(leading, place + 1)
    mantissa = round(value / 10.0**leading, leading - place) + 0.0
    return f"{mantissa:.{leading - place}f}({digits})e{leading:+03d}"


@stored("Estimate")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """A value and one standard error, as scalars or as arrays of one shape.

    The error is statistical, so it is zero for a deterministic method, whose truncation is in
    `Solution.diagnostics`. `float()` and `np.asarray` give the value. A complex value has a
    complex error, whose two parts belong to its two parts.
    """

    value: Float[Any, "..."]
    error: Float[Any, "..."]

    def __float__(self) -> float:
        return float(self.value)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype=dtype, copy=copy or None)

    def __getitem__(self, index: Any) -> "Estimate":
        return Estimate(self.value[index], self.error[index])

    def __len__(self) -> int:
        return len(self.value)

    def __bool__(self) -> bool:
        return True  # a scalar has no length to decide by

    def __format__(self, specification: str) -> str:
        return format(float(self), specification) if specification else repr(self)

    def __repr__(self) -> str:
        numbers = known(jax.tree.leaves(self))
        if numbers is None or any(np.asarray(x).dtype.kind not in "fiuc" for x in numbers):
            return f"Estimate({self.value}, {self.error})"
        texts = np.vectorize(with_error, otypes=[object])(*numbers)
        return np.array2string(np.asarray(texts), separator=", ", formatter={"all": str})


def exact(value: Any) -> Estimate:
    """A number without noise."""
    return Estimate(np.asarray(value)[()], np.zeros_like(value)[()])
