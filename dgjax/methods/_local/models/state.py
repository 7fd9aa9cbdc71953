"""What a model search remembers, and the turns that it takes."""

from typing import Any, NamedTuple

import jax

from dgjax.methods._local.models.model import Merit, Model
from dgjax.methods.protocol import Scalar

# Those that evaluate nothing are in the order in which they usually follow each other.
MEASURE, TRY, LEARN, RETREAT, PLAN, HAND_OVER, FALL_BACK = range(7)


class Point(NamedTuple):
    x: jax.Array
    outputs: jax.Array
    value: jax.Array  # As the run sees it.


class Trial(NamedTuple):
    step: jax.Array  # From the best point.
    multipliers: jax.Array
    fall: Scalar  # What the model promises, below the best point's merit.
    lagrangian_fall: Scalar
    is_last: Scalar  # Whether that is lost in rounding.


class ModelState(NamedTuple):
    """Lengths are in its own widths."""

    turn: Scalar
    key: jax.Array
    best: Point  # By the search's own merit.
    measured: Model  # At the last stencil.
    working: Model  # Carried from there to the last trial.
    merit: Merit
    anchor: jax.Array  # The outputs with the least merit at any stencil.
    wanderings: Scalar  # Stencils since that one.
    boost: Scalar  # The subproblem's weights over the exchange rates.
    multipliers: jax.Array  # Of the first step taken from the last stencil.
    trial: Trial
    width: jax.Array
    radius: Scalar
    reach: Scalar  # The length of the step that is being corrected.
    level: Scalar  # Of the differences.
    span: Scalar  # Of a coarse start's differences; 0 without one, and after it.
    sides: jax.Array  # To which each variable is moved first.
    is_second_pass: Scalar
    stencils: Scalar
    updates: Scalar  # Stencils since the curvature was last forgotten.
    steps: Scalar  # Taken since the last stencil.
    retreats: Scalar  # Since the last stencil.
    misses: Scalar  # Trials that failed since the last step, stencil or retreat.
    first_fall: Scalar  # Promised straight after the last stencil.
    is_stationary: Scalar  # By that stencil's model.
    strikes: Scalar  # Signs that the outputs are not smooth, less stencils that showed none.
    fallback: Any

    @property
    def is_fresh(self) -> jax.Array:
        """Whether the working model is the measured one."""
        return (self.steps == 0) & (self.misses == 0)
