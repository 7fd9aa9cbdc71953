"""A point with its slopes: which limits it touches, and what its slopes determine."""

from typing import Any, NamedTuple

from dgjax._fitting.linear import Linear, analyse
from dgjax._fitting.setup import Array, Setup, norm
from dgjax._fitting.slopes import Slopes
from dgjax._problem.arrays import numpy_for

# A limit is touched within this share of a variable's own error, but at most that of its size,
_SHARE_OF_ERROR, _SHARE_OF_SIZE = 0.01, 1e-3
_MARGINS, _MARGIN_POWER = 100, 0.8  # and a constraint within so many of this power of eps too.


class Point(NamedTuple):
    x: Array
    outputs: Array
    slopes: Slopes

    def rounding(self, setup: Setup) -> Array:
        return setup.rounding(self.x, self.outputs, self.slopes.jacobian)

    def touched(self, setup: Setup) -> tuple[Array, Array, Array]:
        """Which variables are at their lower and upper bounds, and which constraints are active."""
        xp, x, jacobian = numpy_for(setup, self), self.x, self.slopes.jacobian
        sizes = norm(setup.residuals(jacobian)) * len(setup.kept) ** 0.5
        errors = xp.where(sizes > 0, norm(setup.usual(self.outputs)) / sizes, 0)
        near = xp.minimum(_SHARE_OF_ERROR * errors, _SHARE_OF_SIZE * setup.usual_size(x))
        values, (low, high, _) = setup.constraints(self.outputs), setup.allowed
        slack = abs(setup.constraints(jacobian)) @ (
            near + _MARGINS * setup.eps**_MARGIN_POWER * abs(x)
        )
        near += 4 * setup.eps * abs(x)
        is_active = (low == high) | (values - low <= slack) | (high - values <= slack)
        return x - setup.lower <= near, setup.upper - x <= near, is_active

    def linear(self, setup: Setup, is_held: Array, weights: Any = 1) -> Linear:
        xp, (jacobian, errors, *_) = numpy_for(setup, self), self.slopes
        binding = xp.where(self.touched(setup)[2][:, None], setup.constraints(jacobian), 0)
        return analyse(weights * setup.residuals(jacobian), errors, is_held, binding, setup.eps)
