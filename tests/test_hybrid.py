"""The combinator's bookkeeping, seen through parts whose points can be recognised."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import dgjax
from dgjax.methods import DONE, Hybrid, LocalSearch, Strategy


class Walk(NamedTuple):
    point: jnp.ndarray
    value: jnp.ndarray
    steps: jnp.ndarray


class Stepper(LocalSearch):
    """Steps down by 1, seven times."""

    def init(self, task, key, points, values):
        return Walk(points[0], values[0], jnp.int32(0))

    def ask(self, task, state):
        return (state.point - 1)[None]

    def tell(self, task, state, request, values):
        return Walk(request.points[0], values[0], state.steps + 1)

    def turn(self, task, state):
        return jnp.where(state.steps == 7, DONE, 0)


class Idler(Stepper, Strategy):
    """Looks 100 above its parent, and never moves by itself."""

    def ask(self, task, state):
        return (state.point + 100)[None]

    def tell(self, task, state, request, values):
        return state

    def turn(self, task, state):
        return 0

    def parents(self, task, state):
        return state.point[None], state.value[None]

    def adopt(self, task, state, index, point, value):
        return Walk(point, value, state.steps)


def points_asked(**settings):
    method = Hybrid(strategy=Idler(), local=Stepper(), local_evals=3, **settings)
    points = []
    fun = dgjax.host(lambda x: points.append(x[0]) or x[0])
    dgjax.minimize(fun, np.zeros(1), method=method, max_evals=14)
    return points


def test_the_local_search_resumes_and_is_skipped_once_converged():
    assert points_asked() == [0, 100, -1, -2, -3, 97, -4, -5, -6, 94, -7, 93, 93, 93]


def test_without_resume_every_call_starts_afresh():
    assert points_asked(resume=False) == [0, 100, -1, -2, -3, 97, -4, -5, -6, 94, -7, -8, -9, 91]


def test_the_paper_preset():
    method = dgjax.methods.get("dg-es-comma", preset="paper")
    strategy = method.strategy
    assert (method.local_evals, strategy.num_children, strategy.mutation_order) == (
        50,
        100,
        "printed",
    )
    assert (strategy.step_size, strategy.step_unit) == (3, "absolute")
