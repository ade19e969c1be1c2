"""Laws from which the mu of every site, or the J of every edge, is drawn."""

from typing import Any

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float
from scipy.special import ndtri

from .._support.checks import real_array, replaceable, suggests_keywords
from .._support.precision import has_tracers, known

# A Gaussian may serve as J if less than this share of it is negative.
_NEGLIGIBLE_TAIL = 1e-6


def _replaced(law: str, values: Any, **others: Any) -> dict[str, Any]:
    if law == "discrete":
        return {"values": values} | others
    if law not in ("uniform", "normal") or np.shape(values) != (2,):
        raise ValueError(
            f"law={law!r} with values={values!r:.60} is no distribution. Build it with Disorder, "
            "Disorder.uniform or Disorder.normal."
        )
    return {"values": getattr(Disorder, law)(*values).values, "fields": {"law": law}} | others


class Disorder(eqx.Module):
    """A distribution, to pass as `mu` or `J` on `Bethe(c)`. Draws are independent.

    Args:
        values: The possible values. A large sample stands for any law.
        weights: Their relative probabilities; equal by default.
    """

    law: str = eqx.field(static=True)
    values: Float[Any, " value"]
    weights: Float[np.ndarray, " value"]

    @replaceable("law", _replaced)
    @suggests_keywords
    def __init__(
        self, values: ArrayLike | list[float], weights: ArrayLike | list[float] | None = None
    ) -> None:
        self.law, self.values = "discrete", real_array("values", values, ndim=1)
        if has_tracers(weights):
            raise TypeError("weights cannot be traced, since they decide the draws. Pass numbers.")
        shares = (
            np.ones(len(self.values)) if weights is None else real_array("weights", weights, ndim=1)
        )
        if not len(self.values) or len(shares) != len(self.values):
            raise ValueError(
                f"values has {len(self.values)} entries and weights {len(shares)}. Pass at least "
                "one value, and a weight for each."
            )
        if shares.min() < 0 or shares.sum() == 0:
            raise ValueError(f"weights must not be negative or all zero, but they are {shares}.")
        self.weights = np.asarray(shares / shares.sum())

    @staticmethod
    def _named(law: str, **parameters: float) -> "Disorder":
        values: Any = [real_array(name, x) for name, x in parameters.items()]
        disorder = Disorder(values)
        object.__setattr__(disorder, "law", law)
        return disorder

    @staticmethod
    def uniform(low: float, high: float) -> "Disorder":
        """The box from `low` to `high`."""
        disorder = Disorder._named("uniform", low=low, high=high)
        if (ends := known(disorder.values)) is not None and ends[1] < ends[0]:
            raise ValueError(f"high={high} is below low={low}. Swap them.")
        return disorder

    @staticmethod
    def normal(mean: float, std: float) -> "Disorder":
        """A Gaussian with standard deviation `std`.

        As `J` its mean must be at least 4.8 `std`. The rare negative draws then count as zero.
        """
        disorder = Disorder._named("normal", mean=mean, std=std)
        if (given := known(disorder.values)) is not None and given[1] < 0:
            raise ValueError(f"std must not be negative, but it is {std}.")
        return disorder

    def _quantile(self, share: Float[np.ndarray, "..."] | float) -> Float[np.ndarray, "..."]:
        if self.law == "uniform":
            return self.values[0] + share * (self.values[1] - self.values[0])
        if self.law == "normal":
            return self.values[0] + self.values[1] * np.clip(ndtri(share), -40, 40)
        order = np.argsort(self.values)
        order = order[self.weights[order] > 0]
        return self.values[order[np.searchsorted(self.weights[order].cumsum()[:-1], share)]]

    def __repr__(self) -> str:
        if self.law != "discrete":
            return f"Disorder.{self.law}({self.values[0]}, {self.values[1]})"
        if len(self.values) > 6:
            return f"Disorder({len(self.values)} values)"
        return f"Disorder({self.values.tolist()}, {self.weights.tolist()})"


def quantile(
    parameter: "Disorder | ArrayLike", share: ArrayLike | list[float]
) -> Float[np.ndarray, "..."]:
    """Also of a plain number."""
    shares = np.asarray(share, float)
    if isinstance(parameter, Disorder):
        return parameter._quantile(shares)
    return np.full(shares.shape, parameter)


def centre(parameter: "Disorder | ArrayLike") -> float:
    """The mean of a law, or over the sites or edges."""
    if not isinstance(parameter, Disorder):
        return float(np.mean(parameter))
    if parameter.law == "discrete":
        return float(parameter.values @ parameter.weights)
    return float(quantile(parameter, 0.5))


def mapped(parameter: Any, factor: float, shift: float) -> Any:
    """`factor` times the parameter, plus `shift`."""
    if not isinstance(parameter, Disorder):
        return factor * parameter + shift
    shifts = np.array([shift, 0.0]) if parameter.law == "normal" else shift
    return eqx.tree_at(lambda x: x.values, parameter, factor * parameter.values + shifts)


def lowest(parameter: "Disorder | ArrayLike") -> Float[np.ndarray, ""]:
    """The least value that matters."""
    is_endless = isinstance(parameter, Disorder) and parameter.law == "normal"
    return quantile(parameter, _NEGLIGIBLE_TAIL if is_endless else 0.0)
