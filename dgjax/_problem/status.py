"""Why a run ended."""

import enum
from collections.abc import Sequence

LISTED_GAPS = 7


class Status(enum.IntEnum):
    """The values of `Result.status`.

    Attributes:
        RUNNING: The run has not ended.
        TARGET: A feasible value reached `target`.
        BUDGET: `max_evals` was spent.
        CONVERGED: A local method could improve no further.
        STALLED: `stall_evals` evaluations passed without a better point.
        TIME_LIMIT: `time_limit` ran out.
        CALLBACK: The callback asked to stop.
        INTERRUPTED: Ctrl-C, or an exception in the objective.
        UNBOUNDED: A feasible value was infinitely good.
        INFEASIBLE: No point met the constraints.
        NO_FINITE_VALUE: Every value was NaN or infinite.
        INVALID_INPUT: Traced bounds, `x0` or `max_evals` were invalid; nothing was evaluated.

    Examples:
        >>> from dgjax import Status
        >>> Status(1)
        <Status.TARGET: 1>
    """

    RUNNING = 0
    TARGET = 1
    BUDGET = 2
    CONVERGED = 3
    STALLED = 4
    TIME_LIMIT = 5
    CALLBACK = 6
    INTERRUPTED = 7
    UNBOUNDED = 8
    INFEASIBLE = 9
    NO_FINITE_VALUE = 10
    INVALID_INPUT = 11

    @property
    def message(self) -> str:
        """The reason as a sentence, with what to try next."""
        return _MESSAGES[self]


def message_of(status: int, gaps: Sequence[Sequence[int]] = ()) -> str:
    """`gaps` has a row for the residuals and one for the constraints that were never finite."""
    found = [
        named(noun, positions, count)
        for noun, (count, *positions) in zip(("residual", "constraint value"), gaps, strict=False)
        if count
    ]
    if not found:
        return Status(status).message
    missing = "feasible point" if status == Status.INFEASIBLE else "finite value"
    return (
        f"No {missing} was found. These were NaN, masked or infinite at every point: "
        f"{' and '.join(found)}, counting from 0. If the data have gaps there, leave those out."
    )


def named(noun: str, positions: Sequence[int], count: int) -> str:
    """Such as "residuals 3, 11, 25"."""
    listed = ", ".join(map(str, positions[: min(count, LISTED_GAPS)]))
    rest = f", ... ({count} in all)" if count > LISTED_GAPS else ""
    return f"{noun}{'s' * (count > 1)} {listed}{rest}"


_MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.TARGET: "The target was reached.",
    Status.BUDGET: "The budget of evaluations was spent.",
    Status.CONVERGED: "The local search converged. Better points may lie elsewhere.",
    Status.STALLED: "The search stalled: stall_evals evaluations brought no better point.",
    Status.TIME_LIMIT: "The time limit was reached.",
    Status.CALLBACK: "The callback stopped the run.",
    Status.INTERRUPTED: "The run was interrupted.",
    Status.UNBOUNDED: "The objective is unbounded: it was infinite at x. Add bounds.",
    Status.INFEASIBLE: (
        "No feasible point was found; x violates the constraints least. "
        "Check that they can all hold, or raise max_evals."
    ),
    Status.NO_FINITE_VALUE: (
        "No finite value was found: the objective was NaN or infinite at every point. "
        "Check it at x, or give an x0 where it is finite."
    ),
    Status.INVALID_INPUT: (
        "The input is invalid: low above high, NaN bounds, x0 outside the bounds, "
        "or max_evals below 1."
    ),
}
