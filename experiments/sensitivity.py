"""What a tuned constant is worth: `"auto"` with each one halved and doubled, on a tuning suite.

    python -m experiments.sensitivity more-wild-squares models.trials models.secants._JUMP

Name modules of `dgjax.methods`, or constants in them. `_JUMP=0` tries that factor alone. A cell is
the change in the mean score, with its standard error over paired runs. A noisy suite has its own
score. Otherwise it is the share of targets reached, averaged over the logarithm of the budget.
"""

import argparse
import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

from dgjax.methods import Method, Phase, Task, get, static
from dgjax.methods._phases import map_phases
from dgjax.methods.protocol import Phases
from experiments import noisy, output_solvers, output_suites, size, solvers, suites

Constant = tuple[str, str]  # A module and a name in it.


class Varied(Method):
    """A method traced with constants times `factors`, so that one program serves all of them."""

    method: Method
    factors: Any
    constants: tuple[Constant, ...] = static()

    @contextlib.contextmanager
    def _scaled(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for (path, name), factor in zip(self.constants, self.factors, strict=True):
                module = importlib.import_module(path)
                scaled = jax.tree.map(functools.partial(_times, factor), getattr(module, name))
                stack.enter_context(mock.patch.object(module, name, scaled))
            yield

    def for_task(self, task: Task) -> Method:
        return self.replace(method=self.method.for_task(task))

    def init(self, task: Task, key: jax.Array, points: jax.Array, values: jax.Array) -> Any:
        return self._scaled()(self.method.init)(task, key, points, values)

    def phases(self, task: Task) -> Phases:
        def scaled(phase: Phase) -> Phase:
            ask = phase.ask and self._scaled()(phase.ask)
            return phase._replace(ask=ask, tell=self._scaled()(phase.tell))

        return map_phases(scaled, self.method.phases(task))

    def turn(self, task: Task, state: Any) -> Any:
        return self._scaled()(self.method.turn)(task, state)

    def belief(self, task: Task, state: Any) -> Any:
        return self.method.belief(task, state)


def _times(factor: jax.Array, number: float) -> jax.Array:
    return (factor * number).astype(np.int32) if isinstance(number, int) else factor * number


def _constants(name: str) -> list[Constant]:
    """All the tuned ones of a module, or the one that is named."""
    *parts, last = name.split(".")
    is_constant = last.isupper()
    pattern = Path(*parts, *([] if is_constant else [last])).with_suffix(".py")
    [path] = (size.PACKAGE / "methods").rglob(str(pattern))
    module = ".".join(path.relative_to(size.PACKAGE.parent).with_suffix("").parts)
    return [(module, own) for own in ([last] if is_constant else size.tuned_constants(path))]


def _scorer(options: argparse.Namespace) -> tuple[list[str], Callable[[Method, str], float]]:
    """The labels of the suite's cases, and a method's score on one."""
    if options.suite.startswith("noisy-"):
        name = options.suite.removeprefix("noisy-")
        labels = [label for i in options.instances for label in noisy.labels(name, i)]
        return labels, functools.partial(noisy.run, name)
    suite = (suites.SUITES | output_suites.SUITES)[options.suite]

    def score(method: Method, label: str) -> float:
        case = suite.build(label, options.budget or suite.budgets[-1])
        if isinstance(case, output_suites.Problem):
            hits = output_solvers.solve(method, label, case)
        else:
            hits = solvers.solve(method, case, compiled=options.compiled).hits
        return float(np.sum(1 - np.log(hits) / np.log(case.budget)) / len(case.targets))

    return [f"{p}/{i}" for p in suite.problems() for i in options.instances], score


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    choices = [*suites.SUITES, *output_suites.SUITES, *(f"noisy-{name}" for name in noisy.SUITES)]
    parser.add_argument("suite", choices=choices)
    parser.add_argument("names", nargs="+")
    parser.add_argument("--instances", nargs="+", type=int, default=[2, 3])
    parser.add_argument("--budget", type=int, help="in the suite's unit")
    parser.add_argument("--compiled", action="store_true", help="quicker, but needs a C++ compiler")
    options = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    trials = [
        (constant, [float(factor)] if factor else [0.5, 2.0])
        for name, _, factor in (name.partition("=") for name in options.names)
        for constant in _constants(name)
    ]
    constants = tuple(dict.fromkeys(constant for constant, _ in trials))
    labels, score = _scorer(options)

    def scores(varied: Constant | None, factor: float) -> np.ndarray:
        factors = np.array([factor if constant == varied else 1.0 for constant in constants])
        method = Varied(method=get("auto"), factors=factors, constants=constants)
        return np.array([score(method, label) for label in labels])

    usual = scores(None, 1)
    print(f"{len(labels)} runs score {usual.mean():.4f}.", flush=True)
    for (module, name), factors in trials:
        changes = {factor: scores((module, name), factor) - usual for factor in factors}
        cells = (
            f"x{factor:g}: {own.mean():+.4f} ± {own.std() / len(own) ** 0.5:.4f}"
            for factor, own in changes.items()
        )
        print(f"| {module.rpartition('.')[2]}.{name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
