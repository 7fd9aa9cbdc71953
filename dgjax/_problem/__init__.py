"""The problem: the search space and the one gate that every evaluation passes."""
