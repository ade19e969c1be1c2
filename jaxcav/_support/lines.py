"""Points in a row, visited so that most lie between two that are done."""

import contextvars
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

Result = TypeVar("Result")
# So few points are too far apart to help each other, and so many share a memory.
_FEW, _RUN = 16, 256


class Line(NamedTuple):
    """The `place` of the point at hand, and a `memory` that a method may keep for the others."""

    place: int
    memory: dict[Any, Any]


current_line = contextvars.ContextVar[Line | None]("line", default=None)


def by_bisection(
    function: Callable[[Any], Result], points: Sequence[Any], is_line: bool = True
) -> Iterator[tuple[int, Result]]:
    """Each result with its place. `function` runs with the `current_line` set."""
    if not is_line or len(points) <= _FEW:
        yield from enumerate(map(function, points))
        return
    for first in range(0, len(points), _RUN):
        *inner, last = range(first, min(first + _RUN, len(points)))
        context, memory = contextvars.copy_context(), {}
        for place in last, *sorted(inner, key=lambda x: -math.gcd(x, _RUN)):
            context.run(current_line.set, Line(place, memory))
            yield place, context.run(function, points[place])
