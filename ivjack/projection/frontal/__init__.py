"""Sparse symmetric matrices, eliminated one dense front at a time."""

from ivjack.projection.frontal.entries import Entries, RowPairs
from ivjack.projection.frontal.factor import Factor
from ivjack.projection.frontal.fronts import Fronts
from ivjack.projection.frontal.ordering import ordered
from ivjack.projection.frontal.traces import sandwich, traces

__all__ = ["Entries", "Factor", "Fronts", "RowPairs", "ordered", "sandwich", "traces"]
