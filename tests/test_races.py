"""What a race does to the best point, and to the price of a part's evaluations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dgjax.methods import CoordinateScan, Request, Task
from dgjax.methods._hybrids import incumbent, ledger

ONES, BEST = np.ones(2, np.float32), np.zeros(2, np.float32)
NOISY = Task(-ONES, ONES, 2 * ONES, BEST, ONES, None, np.float32(1e-7), False, bool, noisy=True)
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
