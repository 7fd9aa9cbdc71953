"""How much there is of the solver: its lines, its tuned constants and its equations.

    python -m experiments.size

A constant counts as tuned if its own comment, or the one above its paragraph, says so.
"""

import ast
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

import dgjax

PACKAGE = Path(dgjax.__file__).parent


def tuned_constants(path: Path) -> Iterator[str]:
    lines = path.read_text().splitlines()
    for node in ast.parse(path.read_text()).body:
        if not isinstance(node, ast.Assign):
            continue
        first = node.lineno - 1
        while first and lines[first - 1].strip():
            first -= 1
        above = (line for line in lines[first : node.lineno] if line.startswith("#"))
        if "tuned" in " ".join([*above, lines[node.lineno - 1]]).lower():
            yield from (n.id for n in ast.walk(node.targets[0]) if isinstance(n, ast.Name))


def count_equations(jaxpr: Any) -> int:
    """With those inside loops, branches and calls, each time that they occur."""
    inner = (own for equation in jaxpr.eqns for own in core.jaxprs_in_params(equation.params))
    return len(jaxpr.eqns) + sum(map(count_equations, inner))


def equations(**options: Any) -> int:
    def fun(x: jax.Array, *key: jax.Array) -> jax.Array:
        return jnp.sum(jnp.abs(x - 1) + 3 * jnp.sin(3 * (x - 1)) ** 2)

    def solve(key: jax.Array) -> jax.Array:
        return dgjax.minimize(fun, bounds=[(-5, 5)] * 10, key=key, **options).fun

    return count_equations(jax.make_jaxpr(solve)(jax.random.key(0)).jaxpr)


def main() -> None:
    files = [path for name in ("methods", "_run") for path in (PACKAGE / name).rglob("*.py")]
    rows = {
        "Lines in `methods` and `_run`": sum(len(p.read_text().splitlines()) for p in files),
        "Tuned constants": sum(len(list(tuned_constants(p))) for p in PACKAGE.rglob("*.py")),
        'Equations of exact `"auto"` at n = 10': equations(),
        'Equations of noisy `"auto"`': equations(stochastic=True),
    }
    print(f"| Measure | JAX {jax.__version__} |\n|---|---|")
    print(*(f"| {name} | {count:,} |" for name, count in rows.items()), sep="\n")


if __name__ == "__main__":
    main()
