"""From a cell to its solution: the starts, the choice of phase, and the ladder of levels."""
