"""Changes to every phase of a nested tuple."""

from collections.abc import Callable

from dgjax._problem.task import Task
from dgjax.methods.protocol import Phase, Phases, Request, State


def map_phases(change: Callable[[Phase], Phase], phases: Phases) -> Phases:
    """Changes each in order, and keeps their nesting."""
    return tuple(change(p) if isinstance(p, Phase) else map_phases(change, p) for p in phases)


def late(phases: Phases) -> Phases:
    return map_phases(lambda phase: phase._replace(late=True), phases)


def with_draw(draw: int, phases: Phases) -> Phases:
    """With that draw for every request that chooses none."""

    def change(phase: Phase) -> Phase:
        def ask(task: Task, state: State) -> Request:
            assert phase.ask is not None
            request = phase.ask(task, state)
            return request._replace(draw=draw) if request.draw is None else request  # type: ignore[arg-type]

        return phase._replace(ask=phase.ask and ask)

    return map_phases(change, phases)
