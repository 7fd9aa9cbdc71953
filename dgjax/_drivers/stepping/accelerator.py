"""Traceable functions on accelerators: they are traced into the loop, and runs go in lockstep."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from dgjax._checkpoint.logbook import Logbook
from dgjax._drivers.programs.compiler import tuned_jit
from dgjax._drivers.programs.loops import advance_alone, advance_together
from dgjax._drivers.programs.notice import Notice
from dgjax._run.job import Job
from dgjax._run.packing import Packed
from dgjax._run.program import Program, split_job
from dgjax._run.run import Run
from dgjax._run.state import Report

_RUNS = "runs"
_LOGGED_BURST = 1024  # Evaluations of each run that the device holds before Python takes them.


def _advance_block(
    program: Program, leaves: list[jax.Array], identities: jax.Array, packed: Packed, evals: Any
) -> tuple[Packed, Report]:
    """One device's share."""
    packing = program.packing
    if len(identities) == 1:
        run, own = program.run(leaves, identities[0]), jax.tree.map(lambda a: a[0], packed)
        state, log = advance_alone(run, packing.unpack(own), evals, may_be_vmapped=False)
        report = run.report(state)._replace(log=log)
        return jax.tree.map(lambda array: array[None], (packing.pack(state), report))

    def run_at(position: jax.Array) -> Run:
        return program.run(leaves, identities[position])

    states, logs = advance_together(run_at, jax.vmap(packing.unpack)(packed), evals)
    reports = jax.vmap(lambda position, state: run_at(position).report(state))
    report = reports(jnp.arange(len(identities)), states)._replace(log=logs)
    return jax.vmap(packing.pack)(states), report


class AcceleratorDriver:
    """Advances blocks of `per_device` runs on each of `devices`."""

    threads = width = 1

    def __init__(self, job: Job, devices: list[Any], per_device: int, book: Logbook) -> None:
        """The job's functions have been traced."""
        self._book, self._log_size = book, _LOGGED_BURST if book.keeps else int(book.is_open)
        self.program, leaves = split_job(dataclasses.replace(job, log_size=self._log_size))
        self.block_size = per_device * len(devices)
        self._mesh = mesh = Mesh(np.array(devices), (_RUNS,))
        self._leaves = jax.device_put(leaves, NamedSharding(mesh, PartitionSpec()))
        with Notice("compiling the solver with this function. It happens once for each.").waiting():
            self._compiled = self.program.once((mesh, per_device), self._compile)

    def _compile(self) -> Any:
        advance: Any = functools.partial(_advance_block, self.program)
        shared, split = PartitionSpec(), PartitionSpec(_RUNS)
        if self._mesh.size > 1:
            specs = shared, split, split, shared
            advance = jax.shard_map(
                advance, mesh=self._mesh, in_specs=specs, out_specs=split, check_vma=False
            )
        identities = np.zeros((self.block_size, 3), np.uint32)
        block = identities, self.program.packing.zeros(self.block_size)
        block = jax.device_put(block, NamedSharding(self._mesh, split))
        jitted = tuned_jit(advance, self._mesh.devices.flat[0].platform)
        return jitted.lower(self._leaves, *block, np.int32(0)).compile()

    def advance(self, identities: np.ndarray, packed: Packed, evals: int) -> tuple[Packed, Report]:
        """Gives each run about `evals` more evaluations. The report is in NumPy.

        The devices keep the states, which may then have more rows than there are runs.
        """
        block = jax.tree.map(self._padded, (identities, packed))
        if is_logging := self._book.is_open and evals > 0:
            evals = min(evals, self._log_size)
            before = np.array(self.program.packing.view(packed, "record.nfev"))
        with jax.enable_x64(self.program.setting.is_x64):
            packed, report = self._compiled(self._leaves, *block, np.int32(evals))
        report = jax.tree.map(lambda field: np.asarray(field)[: len(identities)], report)
        for i, run in enumerate(identities.tolist() if is_logging else ()):
            rows = report.log.rows[i, : report.log.count[i]]
            self._book.note(tuple(run), before[i] + np.arange(len(rows)), rows)
        return packed, report._replace(log=None)

    def _padded(self, array: Any) -> Any:
        """Copies of the last run end when it does."""
        missing = self.block_size - len(array)
        return np.concatenate([array, array[-1:].repeat(missing, 0)]) if missing else array
