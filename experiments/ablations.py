"""`"auto"` and `"dg-metric"` with one part taken out or put in. The names work as `--solvers`."""

import jax.numpy as jnp

from dgjax._problem.task import Task
from dgjax.methods import CMAES, CoordinateScan, DGMetric, DiscreteGradient, Method, Request, get
from dgjax.methods._local import stencil
from dgjax.methods._local.dg_metric_state import DGMetricState, margin
from dgjax.methods._numerics.fold import fold

_AUTO = get("auto")


class PlainDifferences(DGMetric):
    """Each variable is moved alone from the step's end, in place of a walk from the probe.

    The number of points, their spacing and the metric are the same. It has no use for a bundle.
    """

    def _ask_walk(self, task: Task, state: DGMetricState) -> Request:
        shape = task.dim, stencil.pivot_of(state.step)
        _, width = stencil.batch_shape(task.dim)
        now, before = (stencil.walked(*shape, state.walked - back, width) for back in (0, 1))
        offsets = state.metric.to_space(jnp.where(now & ~before, self._spacing(state), 0))
        points = (state.x + state.line.length * state.move)[None] + offsets
        return super()._ask_walk(task, state)._replace(points=fold(task, points, margin(task)))

    def _learn(self, task: Task, state: DGMetricState) -> DGMetricState:
        """From the values of a walk with the same differences."""
        rises = state.walk_values - state.trial_value
        walk = state.probe_value + jnp.cumsum(jnp.where(jnp.isfinite(rises), rises, 0))
        return super()._learn(task, state._replace(walk_values=walk))


def _auto_without(kind: type) -> Method:
    kept = [i for i, strategy in enumerate(_AUTO.strategies) if not isinstance(strategy, kind)]
    return _AUTO.replace(
        strategies=tuple(_AUTO.strategies[i] for i in kept),
        shares=tuple(_AUTO.shares[i] for i in kept),
    )


ABLATIONS: dict[str, Method] = {
    "auto-without-scan": _auto_without(CoordinateScan),
    "auto-without-cma": _auto_without(CMAES),
    "auto-without-de": _AUTO.replace(reserve=None),
    "auto-without-metric": _AUTO.replace(local=DiscreteGradient()),
    "auto-without-discount": _AUTO.replace(discount=1.0),
    "auto-with-hops": _AUTO.replace(hop=0.03),
    "auto-with-plain-differences": _AUTO.replace(local=PlainDifferences(patience=0, bundle_size=0)),
    "auto-with-bundle": _AUTO.replace(local=DGMetric(patience=0)),
    "dg-metric-without-bundle": DGMetric(bundle_size=0),
    "dg-metric-with-plain-differences": PlainDifferences(bundle_size=0),
    "dg-metric-without-restarts": DGMetric(patience=0),
    "dg-metric-limited-memory": DGMetric(memory=30),
}
