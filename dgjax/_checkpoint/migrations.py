"""Brings files of format version 1, which dgjax 0.1 wrote, into the current form."""

from typing import Any, NamedTuple

import numpy as np

from dgjax._checkpoint import journal
from dgjax._checkpoint.fingerprint import HOST, difference, settings_of
from dgjax._checkpoint.pending import asked_points
from dgjax._problem.trees import thaw
from dgjax._run.job import Job
from dgjax._run.state import START
from dgjax.methods import (
    CMAES,
    CoordinateScan,
    DGMetric,
    DiscreteGradient,
    EvolutionStrategy,
    Hybrid,
    Method,
    Portfolio,
)

VERSION = 2
STATE, LEARNED = "state/", "learned/"
UNKNOWN_SIZE = -1

# The rest of this block is as version 0.1 had it, and must not follow later changes.
_METRIC = DGMetric(radius=0.3, patience=3, memory=None, bundle_size=None)
_CMA = CMAES(step_size=0.2, small_runs=0.2, population=None, max_doublings=None, diagonal=None)
_PLUS, _COMMA = EvolutionStrategy(selection="plus"), EvolutionStrategy(selection="comma")
_NAMED: dict[str, Method] = {
    "auto": Portfolio(
        local=_METRIC.replace(patience=0),
        strategies=(CoordinateScan(), _CMA.replace(step_size=0.12, small_runs=0.0)),
        shares=(0.3, 1.25),
        discount=0.1,
        hop=0.03,
    ),
    "dg-metric": _METRIC,
    "cma-es": _CMA,
    "dg": DiscreteGradient(),
    "es-plus": _PLUS,
    "es-comma": _COMMA,
    "dg-es-plus": Hybrid(strategy=_PLUS, local=DiscreteGradient()),
    "dg-es-comma": Hybrid(strategy=_COMMA, local=DiscreteGradient()),
}
_AUTO_STRATEGIES = {"method.strategies": "#c0d74d0ef02ca74eb932cabc72c72dd1"}
_TALLY = ("restarts", "batches", "earlier_iterations", "value_precision")
_COUNTERS = ("slices", "descents", "generations", "generation", "updates")  # Of iterations.


class Contents(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]

    @property
    def has_shown_noise(self) -> bool:
        return bool(np.any(self.arrays.get(f"{STATE}verdict.is_noisy", False)))


def upgrade_header(header: dict[str, Any]) -> dict[str, Any]:
    if header["version"] > 1:
        return header
    settings = {name: text for name, text in header["search"].items() if name.startswith("method")}
    search = {name: text for name, text in header["search"].items() if name not in settings}
    search |= {"loss": "None", "parallel": "None"}
    if search["the kind of objective"] == HOST:  # Its digest took in lists, which may be logs.
        del search["args"]
    named = ((name, settings_of(method) | _AUTO_STRATEGIES) for name, method in _NAMED.items())
    name, more = next((pair for pair in named if not difference(settings, pair[1])), (None, {}))
    method = {"name": name, "settings": more | settings, "revisions": {}, "rescaled": False}
    return header | {"search": search, "method": method}


def upgrade_arrays(contents: Contents, job: Job, identities: np.ndarray) -> Contents:
    """Only for a file that is known to be of this job."""
    if contents.header["version"] > 1:
        return contents
    header, old = contents
    leaves = {name.removeprefix(STATE): a for name, a in old.items() if name.startswith(STATE)}
    runs = old.get("runs", np.zeros(1, int))
    arrays = {_renamed(name): leaf for name, leaf in leaves.items()}
    arrays |= {"runs": runs, "nit": _iterations(leaves)}
    # No test for noise may come before the points that are pending.
    arrays[f"{STATE}verdict.checked_at"] = leaves["record.nfev"]
    if "penalty.weights" in leaves:
        for added in ("tolerances", "blind_rises"):
            arrays[f"{LEARNED}search.penalty.{added}"] = np.zeros_like(leaves["penalty.weights"])
    if "probes" in old:
        arrays["probes"] = old["probes"]
    if "witness/rows" in old:
        arrays |= {name: array for name, array in old.items() if name.startswith("witness/")}
        arrays["witness/runs"] = arrays.pop("witness/run", identities[0])[None]
    spent = dict(zip(map(tuple, identities[runs].tolist()), leaves["record.nfev"], strict=True))
    arrays |= journal.to_arrays("journal", _calls(old.get("calls", np.zeros(0)), spent))
    if "asked" in old:  # An Optimizer's, which was told one number for each point.
        arrays["sizes"] = np.array([1, *(UNKNOWN_SIZE for _ in job.ranges), 0, 0])
    if old.get("asked", False):
        method = _NAMED.get(header["method"]["name"]) or thaw(job.method)
        points = asked_points(
            job, identities[0], method, {name: a[0] for name, a in leaves.items()}
        )
        [(name, count)] = spent.items()
        arrays |= journal.to_arrays("asked", [journal.Sheet.blank(name, count, points, None, 1)])
    return Contents(header, arrays)


def _renamed(leaf: str) -> str:
    if leaf in _TALLY:
        return f"{STATE}tally.{leaf}"
    return STATE + leaf if leaf.startswith("record.") else f"{LEARNED}search.{leaf}"


def _iterations(leaves: dict[str, np.ndarray]) -> np.ndarray:
    names = (f"method.{part}{name}" for part in ("", "strategy.", "local.") for name in _COUNTERS)
    own = next((leaves[name] for name in names if name in leaves), 0)
    counted = np.where(leaves["stage"] == START, 0, np.maximum(own, 0))
    return (leaves["earlier_iterations"] + counted).astype(np.int32)


def _calls(table: np.ndarray, spent: dict[journal.Name, int]) -> list[journal.Sheet]:
    """A row held a run's identity, a position after its state, the objective's value, a point."""
    sheets = []
    for run in np.unique(table[:, :3], axis=0) if len(table) else ():
        own, name = table[np.all(table[:, :3] == run, axis=1)], tuple(map(int, run))
        own = own[np.argsort(own[:, 3])]
        positions, known = spent.get(name, 0) + own[:, 3].astype(int), np.ones((len(own), 1), bool)
        values = {journal.OBJECTIVE: own[:, 4:5]}
        sheets.append(journal.Sheet(name, positions, own[:, 5:], None, known, values))
    return sheets
