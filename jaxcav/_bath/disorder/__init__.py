"""Averages over a `Disorder`, from random graphs."""

from .average import graphs_of as graphs_of
from .average import solved as solved
from .graphs import mean as mean
from .stability import symmetric_of as symmetric_of
