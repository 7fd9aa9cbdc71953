"""Test problems: the paper's 32, and 28 nonsmooth ones."""

from dgjax.problems.catalogue import get, names
from dgjax.problems.problem import Problem

__all__ = ["Problem", "get", "names"]
