"""Functions that stand in place of a model, so that any of its parameters can vary."""

import inspect
from collections.abc import Iterable
from typing import Any

from .._model.hamiltonian import AnyModel


def is_family(model: Any) -> bool:
    return callable(model) and not isinstance(model, type)


def require_parameters(family: Any, names: Iterable[str], remedy: str) -> None:
    try:
        inspect.signature(family).bind(**dict.fromkeys(names))
    except TypeError as error:
        raise TypeError(
            f"model is a function of {inspect.signature(family)}, and would be given "
            f"{list(names)} by name: {error}. {remedy}"
        ) from None


def member(family: Any, **parameters: float) -> Any:
    if not isinstance(model := family(**parameters), AnyModel):
        raise TypeError(
            f"model is a function that returned {model!r:.60}. Return a BoseHubbard, a "
            "BoseMixture or a Model."
        )
    return model
