"""Run by test_sweep.py with four CPU devices."""

import sys
from unittest import mock

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import dgjax

ES = {"bounds": [(-5, 5)] * 2, "method": "es-plus", "max_evals": 3000, "args": 1.0}


def bowl(x, centre):
    return ((x - centre) ** 2).sum()


runs = dgjax.sweep(bowl, **ES, seeds=7)
np.save(f"{sys.argv[1]}/x.npy", runs.x)

square = jax.make_mesh((2, 2), ("a", "b"))
np.testing.assert_array_equal(dgjax.sweep(bowl, **ES, seeds=7, mesh=square).x, runs.x)
with jax.set_mesh(square):
    np.testing.assert_array_equal(dgjax.sweep(bowl, **ES, seeds=7, mesh=square).x, runs.x)

with mock.patch("dgjax._front.execute._is_accelerator", return_value=True):
    for block_size in (1, None):
        on_devices = dgjax.sweep(bowl, **ES, seeds=7, block_size=block_size)
        np.testing.assert_allclose(on_devices.x, runs.x, atol=1e-4)

with jax.default_device(jax.devices()[2]):
    alone = dgjax.minimize(bowl, **ES, key=5)
assert alone.x.devices() == {jax.devices()[2]}
np.testing.assert_array_equal(alone.x, np.asarray(runs.x)[5])

split = PartitionSpec("runs")
search = jax.vmap(lambda key: dgjax.minimize(bowl, **ES, key=key).x)
line = Mesh(np.array(jax.devices()), ("runs",))
sharded = jax.jit(jax.shard_map(search, mesh=line, in_specs=split, out_specs=split))
np.testing.assert_allclose(sharded(np.arange(4)), np.asarray(runs.x)[:4], atol=1e-4)


def lowest(centre):
    return dgjax.minimize(bowl, **ES | {"args": centre}).x[0]


# Under a plain `vmap` too, each device takes only its share.
centres = jax.device_put(
    np.arange(8.0).reshape(2, 4) / 2, NamedSharding(line, PartitionSpec(None, "runs"))
)
for mesh in None, line:
    with jax.set_mesh(mesh):
        found = jax.jit(jax.vmap(jax.vmap(lowest)))(centres)
    assert found.sharding.is_equivalent_to(centres.sharding, 2)
    np.testing.assert_allclose(found, centres, atol=1e-2)

placed_by_jit = jax.jit(jax.vmap(jax.vmap(lowest)), in_shardings=centres.sharding)
found = placed_by_jit(np.asarray(centres))
assert found.sharding.is_equivalent_to(centres.sharding, 2)
np.testing.assert_allclose(found, centres, atol=1e-2)
