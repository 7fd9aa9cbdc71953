"""Our local search as an Optimistix solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optimistix as optx

from dgjax._drivers.programs.loops import advance_alone
from dgjax._front.inputs import read_identity, read_job
from dgjax._problem.bounds import Box
from dgjax._problem.history import MOST_EVALS
from dgjax._problem.layout import Layout
from dgjax._problem.space import read_bounds
from dgjax._run.packing import Packed, Packing
from dgjax._run.run import Run
from dgjax.methods import Method, get

# Optimistix's default of 256 steps then allows about our default budget.
_STEP_EVALS_PER_VARIABLE = 40


class SolverState(NamedTuple):
    start: jax.Array
    run: Packed  # Plain arrays: Optimistix's error checks cannot carry keys.
    evals: jax.Array
    ended: jax.Array
    failed: jax.Array


class OptimistixSolver(optx.AbstractMinimiser):
    """A dgjax method as the solver of `optimistix.minimise`. It uses no derivatives.

    One Optimistix step is about 40 evaluations per variable. The solve succeeds when the method
    converges, or when a step improves the point by less than the tolerances. `options` may hold
    `lower` and `upper`, as for `dgjax.Box`, and `key`. `solution.stats` gains `num_evals`.

    Attributes:
        rtol: The relative tolerance on the change in both the point and its value.
        atol: The absolute one.
        norm: Measures the change in the point.
        method: A name or a method object. A global method never converges, so it needs
            tolerances above 0, or `throw=False`.

    Examples:
        >>> import optimistix as optx
        >>> from dgjax.adapters import OptimistixSolver
        >>> solution = optx.minimise(lambda y, _: abs(y - 2), OptimistixSolver(), 0.0)
        >>> round(float(solution.value), 3)
        2.0
    """

    rtol: float
    atol: float
    norm: Callable[[Any], Any]
    method: Method

    def __init__(
        self,
        rtol: float = 0.0,
        atol: float = 0.0,
        norm: Callable[[Any], Any] = optx.max_norm,
        *,
        method: str | Method = "dg-metric",
    ) -> None:
        self.rtol, self.atol, self.norm, self.method = rtol, atol, norm, get(method)

    def init(
        self, fn: Any, y: Any, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any
    ) -> SolverState:
        """The state before the first evaluation."""
        for name in options.keys() - {"lower", "upper", "key"}:
            raise ValueError(f'Unknown option {name!r}. Choose from "lower", "upper" and "key".')
        flat = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(y)])
        start = jnp.clip(flat, *_box(y, options)).astype(flat.dtype)
        blank, no = self._run(fn, y, args, options, start).blank(), jnp.asarray(False)
        return SolverState(start, Packing(blank).pack(blank), jnp.int32(0), no, no)

    def step(
        self, fn: Any, y: Any, args: Any, options: Any, state: SolverState, tags: Any
    ) -> tuple[Any, SolverState, Any]:
        """Goes on with the search, and returns the best point so far."""
        run = self._run(fn, y, args, options, state.start)
        packing = Packing(jax.eval_shape(run.blank))
        paused = packing.unpack(state.run)
        evals = _STEP_EVALS_PER_VARIABLE * len(state.start)
        advanced, _ = advance_alone(run, paused, evals, may_be_vmapped=True)
        before, after = run.report(paused), run.report(advanced)

        def scaled(old: jax.Array, new: jax.Array) -> jax.Array:
            return jnp.abs(new - old) / (self.atol + self.rtol * jnp.abs(new))

        is_slight = (self.norm(_like(y, scaled(before.x, after.x))) < 1) & (
            scaled(before.fun, after.fun) < 1
        )
        failed = ~jnp.isfinite(after.fun)
        ended = ~after.live | failed | (is_slight & (after.fun < before.fun))
        y = _like(y, after.x)
        state = SolverState(state.start, packing.pack(advanced), after.nfev, ended, failed)
        return y, state, fn(y, args)[1]

    def terminate(
        self, fn: Any, y: Any, args: Any, options: Any, state: SolverState, tags: Any
    ) -> tuple[jax.Array, Any]:
        """Whether the search has ended, and whether it found a finite value."""
        results = optx.RESULTS
        return state.ended, results.where(state.failed, results.nonfinite, results.successful)

    def postprocess(
        self,
        fn: Any,
        y: Any,
        aux: Any,
        args: Any,
        options: Any,
        state: SolverState,
        tags: Any,
        result: Any,
    ) -> tuple[Any, Any, dict[str, Any]]:
        """Adds the number of evaluations to the statistics."""
        return y, aux, {"num_evals": state.evals}

    def _run(self, fn: Any, y: Any, args: Any, options: Any, start: jax.Array) -> Run:
        job = read_job(
            lambda flat: fn(_like(y, flat), args)[0],
            start,
            bounds=_box(y, options),
            method=self.method,
            max_evals=MOST_EVALS,
        )
        return Run(job.traced(), jnp.asarray(read_identity(options.get("key", 0))))


def _box(y: Any, options: dict[str, Any]) -> Box:
    return Box(*read_bounds(Box(options.get("lower"), options.get("upper")), y))


def _like(y: Any, flat: jax.Array) -> Any:
    return jax.tree.map(lambda old, new: new.astype(old.dtype), y, Layout.of(y).unflatten(flat))
