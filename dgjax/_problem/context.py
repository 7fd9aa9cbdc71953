"""JAX's own key for its caches, so that ours hold exactly as long as those of `jax.jit`."""

import itertools

import jax

_serials = itertools.count()


@jax.tree_util.register_static
class Context:
    """One for each state of JAX's settings and named axes. `jax.clear_caches` ends them all."""

    def __init__(self) -> None:
        self.serial = next(_serials)


@jax.jit
def _traced_anew() -> Context:
    return Context()


def current_context() -> Context:
    return _traced_anew.eval_shape()
