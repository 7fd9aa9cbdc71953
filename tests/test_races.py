"""What a race does to the best point, and to the price of a part's evaluations."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dgjax.methods import CoordinateScan, DGMetric, Request, Task
from dgjax.methods._hybrids import incumbent, integers, ledger

ONES, BEST = np.ones(2, np.float32), np.zeros(2, np.float32)
NOISY = Task(-ONES, ONES, 2 * ONES, BEST, ONES, None, np.float32(1e-7), False, bool, noisy=True)
MIXED = dataclasses.replace(NOISY, grain=np.float32([1, 0]), deviations=np.float32([0.1]))
LOCAL, SCAN = -1, 1


class State(NamedTuple):
    incumbent: incumbent.Incumbent


def raced(best, source, point, truth):
    """After the source has seen a value of 0 at the point. The first best point's is 1."""
    best = incumbent.observed(NOISY, best, Request(point[None]), jnp.zeros(1, jnp.float32))
    [race] = incumbent.race_phases(NOISY, lambda *_: incumbent.Offer(point, source, False))
    state = State(best)
    while state.incumbent.contest.is_due:
        request = race.ask(NOISY, state)
        values = np.where(request.points[:, 0] == point[0], truth, 1).astype(np.float32)
        state = race.tell(NOISY, state, request, values)
    return state.incumbent


def rates(best):
    return ledger.noise_rates(NOISY, best, [CoordinateScan()], [None]).tolist()


def test_a_part_pays_for_its_lucky_values_until_it_wins():
    best = incumbent.begin(NOISY, jax.random.key(0), BEST[None], ONES[:1], 2)
    for source in (LOCAL, SCAN, LOCAL):
        best = raced(best, source, ONES / 2, truth=2.0)
    np.testing.assert_array_equal(best.point, BEST)
    assert rates(best) == [9, 4]

    best = raced(best, LOCAL, ONES / 4, truth=0.5)
    np.testing.assert_array_equal(best.point, ONES / 4)
    assert rates(best) == [1, 4]


@pytest.mark.parametrize(
    ("drawn", "value", "is_raced"),
    [([1, 0.5], 0.5, True), ([1, 0.5], 0.9, False), ([0, 0.5], 0.5, False)],
    ids=["clearly lower at another whole number", "lower by luck", "at the same whole number"],
)
def test_a_belief_gives_way_to_a_lower_draw_that_it_cannot_stand_for(drawn, value, is_raced):
    drawn, belief = np.float32([drawn]), np.float32([0.1, 0.2])
    best = incumbent.begin(MIXED, jax.random.key(0), BEST[None], ONES[:1], 2)
    best = incumbent.observed(MIXED, best, Request(drawn), np.float32([value]))
    [race] = incumbent.race_phases(MIXED, lambda *_: incumbent.Offer(belief, 1, True))
    challenger = race.ask(MIXED, State(best)).points[0]
    np.testing.assert_array_equal(challenger, drawn[0] if is_raced else belief)


def test_a_move_of_an_integer_is_not_believed_before_it_has_won():
    search = integers.IntegerSearch(local=DGMetric().for_task(MIXED), carries=True)
    state = search.init(MIXED, jax.random.key(0), BEST[None], ONES[:1])
    trying = state._replace(stage=integers._SEARCH, activity=integers._CARRYING, start=ONES)
    np.testing.assert_array_equal(search.belief(MIXED, trying), BEST)
