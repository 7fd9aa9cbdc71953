"""Run twice by test_sweep.py, with a folder, a port, a rank and how many seconds to be late."""

import sys
import time

import jax
import numpy as np
import pytest

import dgjax

folder, port, rank, lateness = sys.argv[1], *map(int, sys.argv[2:])
address = f"127.0.0.1:{port}"
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
local = jax.sharding.Mesh(np.array(jax.local_devices()), ("runs",))
ES = {"bounds": [(-5, 5)] * 2, "method": "es-plus", "max_evals": 3000, "args": 1.0}
ENDLESS = ES | {"max_evals": 10**9}


def bowl(x, centre):
    return ((x - centre) ** 2).sum()


time.sleep(lateness * rank)
path = f"{folder}/sweep.npz"
dgjax.sweep(bowl, **ES | {"max_evals": 410}, seeds=7, checkpoint=path)
runs = dgjax.sweep(bowl, **ES, seeds=7, checkpoint=path)
np.save(f"{folder}/x{rank}.npy", runs.x)

# One process has nothing to do; then one works alone.
np.testing.assert_array_equal(dgjax.sweep(bowl, **ES, seeds=1).x, runs.x[:1])
if rank:
    np.testing.assert_array_equal(dgjax.sweep(bowl, **ES, seeds=7, mesh=local).x, runs.x)
    np.testing.assert_array_equal(dgjax.minimize(bowl, **ES).x, runs.x[0])

stopped = dgjax.sweep(bowl, **ENDLESS, seeds=2, time_limit=0.3 + lateness * rank)
assert np.all(stopped.status == dgjax.Status.TIME_LIMIT)

with pytest.raises(ValueError, match="different arguments"):
    dgjax.sweep(bowl, **ES, seeds=3 + rank)
with pytest.raises(ValueError, match="callback"):
    dgjax.sweep(bowl, **ES, seeds=3, callback=print)

# A failure in one process ends the other's endless share.
with pytest.raises(
    OSError if rank else RuntimeError, match=r"Cannot write|process 1 failed"
) as end:
    dgjax.sweep(bowl, **ENDLESS, seeds=2, checkpoint=f"{folder}/{'absent/' * rank}endless.npz")
assert rank or end.value.dgjax_result.status.tolist() == [dgjax.Status.INTERRUPTED] * 2
