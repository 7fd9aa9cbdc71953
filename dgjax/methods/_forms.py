"""The one table that says which form of a method does its work on a task.

| Method | On a task with | Form |
|---|---|---|
| `DGMetric` | a loss or constraints | `ModelSearch`, which falls back on the form without them |
| | noise | `Averaging`, after its descent |
| | wide rounds and no noise | `WideMetric`; after an `Opening` if they are twice as wide |
| `ModelSearch` | too many variables | its fallback |
| any `LocalSearch` | integers | inside an `IntegerSearch` |
| `Portfolio` | rounds | `Rounds`, with a `WideScan` for a `CoordinateScan` |
| | noise | without its reserve |
| a run's method | a start and a box that disagree | inside `TwoScales` |

The parts of a hybrid get their own forms. A user's subclass keeps any code that a form would
replace. Forms are chosen in Python, so what is not chosen is not compiled.
"""

import math

import jax

from dgjax._problem.task import Task
from dgjax.methods._hybrids.hybrid import Hybrid
from dgjax.methods._hybrids.integers import IntegerSearch
from dgjax.methods._hybrids.multistart import Multistart
from dgjax.methods._hybrids.portfolio import Portfolio
from dgjax.methods._hybrids.rounds import Rounds
from dgjax.methods._hybrids.scales import TwoScales
from dgjax.methods._local import opening
from dgjax.methods._local.averaging import Averaging
from dgjax.methods._local.dg_metric import DGMetric
from dgjax.methods._local.dg_metric_state import stored_pairs
from dgjax.methods._local.models.search import ModelSearch
from dgjax.methods._local.wide_metric import LENGTHS, WideMetric
from dgjax.methods._strategies.scan import CoordinateScan
from dgjax.methods._strategies.wide_scan import WideScan
from dgjax.methods.protocol import LocalSearch, Method, Request, Strategy, _form_of, flatten_phases

_MOST_MODELLED = 300  # Variables. A step costs about 15 factorisations of n columns.
# Constraints often pin the minimum down, so that the objective's trend is enough to find it.
_COARSE_STARTS = 1.0
# A wide step spends about 1.7 (n + 7) points on what a plain one does with n and three more rounds.
# So it pays from this many rows, and this many more for each variable.
_FEWEST_ROWS, _ROWS_PER_VARIABLE = 5, 0.25
# Every search thinks in every round, so these bound a round's own time and memory.
_MOST_SEARCHES, _MOST_MODEL_SEARCHES, _MOST_STORED_NUMBERS = 128, 16, 2**21


class FirstPoints(Method):
    """A stand-in that compiles quickly, for a run's first points `of` another method."""

    of: Method

    def init(self, task: Task, key: jax.Array, points: jax.Array, values: jax.Array) -> jax.Array:
        return points

    def ask(self, task: Task, state: jax.Array) -> jax.Array:
        return state

    def tell(self, task: Task, state: jax.Array, request: Request, values: jax.Array) -> jax.Array:
        return state


def for_run(method: Method, task: Task) -> Method:
    """The form of a run's whole method. Autodiff needs no second scale."""
    form = on_lattice(method, task)
    if task.plain is None or _wants_gradients(form, task):
        return form
    # Under noise a local search converges too late for the other scale to wait.
    return TwoScales(method=form, restarts=isinstance(method, LocalSearch) and not task.noisy)


def is_led_by_models(form: Method, task: Task) -> bool:
    """Whether a model search goes first, on exact outputs."""
    if isinstance(form, TwoScales):
        return is_led_by_models(form.method, task)
    if isinstance(form, FirstPoints):
        return is_led_by_models(on_lattice(form.of, task), task)
    first = form.local if isinstance(form, Portfolio) else form
    return isinstance(first, ModelSearch) and not task.noisy


def on_lattice(method: Method, task: Task) -> Method:
    """The method's form for the task, also where the task has integer variables."""
    form = method.for_task(task)
    if task.grain is None or not isinstance(form, LocalSearch):
        return form
    # Without models, new starts do as well as carried moves. Under noise there are too few.
    return IntegerSearch(local=form, carries=isinstance(form, ModelSearch | Averaging))


@_form_of.register
def _(method: DGMetric, task: Task) -> Method:
    if not _is_modelled(method, task):
        return _on_values(method, task)
    return ModelSearch(radius=method.radius, fallback=method).for_task(task)


@_form_of.register
def _(method: ModelSearch, task: Task) -> Method:
    own = method.fallback
    fallback = _on_values(own, task) if type(own) is DGMetric else own.for_task(task)
    return fallback if task.dim > _MOST_MODELLED else method.replace(fallback=fallback)


@_form_of.register
def _(method: Hybrid, task: Task) -> Method:
    strategy = method.strategy.for_task(task)
    return method.replace(strategy=strategy, local=on_lattice(method.local, task))


@_form_of.register
def _(method: Portfolio, task: Task) -> Method:
    local, reserve = method.local, None if task.noisy else method.reserve
    if isinstance(local, DGMetric) and _is_modelled(local, task) and task.num_constraints:
        local = ModelSearch(radius=local.radius, coarse=_COARSE_STARTS, fallback=local)
    form = method.replace(
        local=on_lattice(local, task),
        strategies=tuple(strategy.for_task(task) for strategy in method.strategies),
        reserve=reserve and reserve.for_task(task),
    )
    is_serial = (task.parallel or 1) == 1 or _wants_gradients(form, task)
    return form if is_serial else _in_rounds(form, task)


def _is_modelled(method: DGMetric, task: Task) -> bool:
    return type(method) is DGMetric and bool(task.loss or task.num_constraints)


def _on_values(method: DGMetric, task: Task) -> LocalSearch:
    rows, is_dense = task.parallel or 1, not stored_pairs(task, method.memory)
    if task.noisy:  # A wide step's spare lengths cost rows that averaging uses better.
        return Averaging(descent=method) if is_dense else method
    if type(method) is not DGMetric or rows < _FEWEST_ROWS + _ROWS_PER_VARIABLE * task.dim:
        return method
    wide = WideMetric(**vars(method))
    opens = is_dense and rows >= opening.batch_size(task.dim)
    return opening.Opening(descent=wide) if opens else wide


def _in_rounds(portfolio: Portfolio, task: Task) -> Rounds:
    rows, step = task.parallel or 1, task.dim + len(LENGTHS)
    stored = step * (task.dim + task.num_residuals + task.num_constraints)
    most = _MOST_MODEL_SEARCHES if task.loss or task.num_constraints else _MOST_SEARCHES
    searches = min(math.ceil(rows / step), most, max(_MOST_STORED_NUMBERS // stored, 1))

    def widened(part: Strategy) -> Strategy:
        is_scan = type(part) is CoordinateScan
        return WideScan(scan=part, lines=min(task.dim, rows)) if is_scan else part  # type: ignore[arg-type]

    reserve = [portfolio.reserve] if portfolio.reserve else []
    return Rounds(
        search=Multistart(local=portfolio.local, hop=portfolio.hop),
        strategies=tuple(map(widened, (*portfolio.strategies, *reserve))),
        shares=portfolio.shares,
        discount=portfolio.discount,
        searches=searches,
        batch=rows - min(rows, searches * step) // 2,
    )


def _wants_gradients(method: Method, task: Task) -> bool:
    return any(phase.gradient_cost for phase in flatten_phases(method.phases(task)))
