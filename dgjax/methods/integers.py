"""A module path of version 0.1."""

from dgjax.methods._forms import on_lattice

__all__ = ["on_lattice"]
