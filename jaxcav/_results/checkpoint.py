"""What a long run needs of the place where it keeps its progress."""

from typing import Any, Protocol


class Checkpoint(Protocol):
    """The progress of each stage of a run, by name."""

    def restore(self, stage: str) -> Any:
        """None if the stage has not begun."""

    def keep(self, stage: str, progress: Any) -> None: ...
