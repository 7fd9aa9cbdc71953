"""Variables as people write them: by name, in pandas, and as models."""

import collections
import decimal

import cloudpickle
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint

import dgjax
from dgjax import Box
from dgjax._problem.space import read_space

INF = np.inf
START = {"rate": 1.0, "amp": 1.0}
SERIES = pd.Series(START)
Pair = collections.namedtuple("Pair", "rate amp")


def read(x0=None, bounds=None, warm_start=None, integrality=None, dtype=None):
    return read_space(x0, bounds, warm_start, integrality, dtype)


def corners(space):
    """In the user's structure, as lists."""
    sides = map(space.layout.unflatten, (space.lower, space.upper))
    return tuple(jax.tree.map(np.ndarray.tolist, side) for side in sides)


@pytest.mark.parametrize("x0", [START, None])
@pytest.mark.parametrize(
    "bounds",
    [
        {"rate": (0, 2), "amp": (-1, None)},
        {"amp": [-1, INF], "rate": np.array([0, 2])},
        {"rate": Box(0, 2), "amp": (-1, None)},
        Box({"rate": 0, "amp": -1}, {"amp": None, "rate": 2}),
    ],
)
def test_bounds_go_to_their_names(x0, bounds):
    assert corners(read(x0, bounds)) == ({"rate": 0, "amp": -1}, {"rate": 2, "amp": INF})


@pytest.mark.parametrize("has_start", [True, False])
def test_names_nest_and_leaves_are_arrays(has_start):
    bounds = {
        "w": (np.array([0, -1, -2]), 5),
        "layers": [{"b": [(0, 1), (-1, 2)]}, {"b": ([-3, -4], [3, 4]), "a": None}],
    }
    x0 = {"w": np.zeros(3), "layers": [{"b": np.zeros(2)}, {"b": np.zeros(2), "a": 0.0}]}
    space = read(x0 if has_start else None, bounds, integrality={"w": [True, False, True]})
    assert corners(space) == (
        {"w": [0, -1, -2], "layers": [{"b": [0, -1]}, {"b": [-3, -4], "a": -INF}]},
        {"w": [5, 5, 5], "layers": [{"b": [1, 2]}, {"b": [3, 4], "a": INF}]},
    )
    assert space.integer.tolist() == [False] * 5 + [True, False, True]


def test_a_pair_serves_a_branch_and_a_name_left_out_is_open():
    x0 = {"net": {"w": np.zeros((1, 2)), "b": 0.0}, "free": 0.0, "pair": Pair(0.0, 0.0)}
    _, upper = corners(read(x0, {"net": (-1, 1), "pair": {"amp": (0, 3)}}))
    assert upper == {"net": {"w": [[1, 1]], "b": 1}, "free": INF, "pair": (INF, 3)}


@pytest.mark.parametrize("integrality", [{"rate": True}, ["rate"], {"rate"}])
def test_integrality_goes_to_its_names(integrality):
    space = read(START, integrality=integrality)
    assert space.layout.unflatten(space.integer) == {"rate": True, "amp": False}


def test_named_bounds_may_be_traced():
    upper = jax.jit(lambda top: read(START, {"rate": (0, top), "amp": (None, 9)}).upper)(2.0)
    assert upper.tolist() == [9, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"rat": (0, 2)}}, "'rat', which is no variable. Did you mean 'rate'"),
        ({"integrality": {"amps": True}}, "integrality names 'amps'"),
        ({"bounds": {"rate": 2}}, r"bounds\['rate'\] is not made of"),
        ({"bounds": {"rate": (2, 0)}}, "variable rate.*low above high"),
        ({"bounds": {"rate": (2, 3)}}, "variable rate is 1.0"),
        ({"bounds": {"rate": (np.zeros(2), 3)}}, "at rate has shape"),
        ({"bounds": {"rate": ((0, 0), (1, 1))}}, "reads both"),
        ({"warm_start": [{"rate": 1.0}]}, "no value for 'amp'"),
        ({"warm_start": [{"rate": 1.0, "amp": np.ones(2)}]}, "warm_start has shape"),
        ({"x0": [1.0, 1.0], "bounds": {"rate": (0, 2)}}, "Make x0 a dict"),
        ({"x0": {"a": [0.0, {"z": 1j}]}}, r"at a\[1\].z must hold real numbers"),
        ({"x0": {"a": decimal.Decimal(1)}}, "at a must hold real numbers"),
        ({"x0": {"w": np.array([[0, 0], [np.nan, 0]])}}, r"variable w\[1, 0\]"),
        ({"x0": {"name": "only"}}, "holds no numbers"),
        ({"x0": {"a": 1.0, "b": "1e-3"}}, "at b must hold real numbers, but has '1e-3'"),
        ({"x0": "1, 2"}, "real numbers"),
        ({"x0": [1e300]}, "beyond the range of float32"),
        ({"x0": SERIES, "bounds": Box(0, pd.Series({"rate": 2, "anp": 3}))}, "Did you mean 'amp'"),
    ],
)
def test_a_mistake_is_named_by_its_path(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read(**{"x0": START} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(0, 2), (0, 100)]}, "amp gets 2, rate gets 100"),
        ({"bounds": Bounds([0, 0], [2, 100])}, "amp gets 2, rate gets 100"),
        ({"x0": {"p": START}, "bounds": Box(0, [2, 100])}, "p.amp gets 2, p.rate gets 100"),
        ({"integrality": [True, False]}, "amp gets 1, rate gets 0"),
        ({"x0": None, "bounds": {"b": (0, 1), "a": (0, 1)}, "integrality": [1, 0]}, "a gets 1"),
        ({"x0": None, "warm_start": [START], "integrality": [1, 0]}, "amp gets 1"),
        ({"constraints": LinearConstraint([[1, 0]], 0, 1)}, "amp gets entry 0, rate gets entry 1"),
    ],
)
def test_a_list_beside_an_unsorted_dict_warns_at_the_call(options, message):
    with pytest.warns(UserWarning, match=message) as caught:
        dgjax.Optimizer(**{"method": "es-plus", "x0": START} | options)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
def test_a_list_with_one_reading_does_not_warn():
    assert read(START, [(0, 2)] * 2).upper.tolist() == [2, 2]
    for x0 in (dict(sorted(START.items())), collections.OrderedDict(START), Pair(1.0, 1.0)):
        assert read(x0, [(0, 2), (0, 100)]).upper.tolist() == [2, 100]


TABLE = pd.DataFrame({"low": [-1, 0], "high": [100, 2]}, ["amp", "rate"])


@pytest.mark.parametrize(
    "bounds",
    [
        TABLE,
        TABLE.T,
        Box(TABLE.low, TABLE.high),
        pd.Series({"amp": (-1, 100), "rate": (0, 2)}),
        {"amp": (-1, 100), "rate": (0, 2)},
        [(0, 2), (-1, 100)],
    ],
)
def test_pandas_is_matched_by_label(bounds):
    rows = pd.DataFrame({"amp": [50.0], "rate": [0.5]})
    space = read(SERIES, bounds, rows, pd.Series({"amp": True, "rate": False}))
    assert corners(space) == ([0, -1], [2, 100])
    assert space.starts.tolist() == [[1, 1], [0.5, 50]] and space.integer.tolist() == [False, True]


def test_pandas_without_shared_labels_is_read_by_position_with_a_warning():
    with pytest.warns(UserWarning, match="shares no label"):
        assert read(SERIES, Box(0, pd.Series({"b": 2, "a": 3}))).upper.tolist() == [2, 3]


def test_bounds_made_of_arrays_of_length_one():
    pairs = [(np.array([0.0]), np.array([1.0])), (jnp.array([2.0]), None)]
    assert corners(read(None, pairs)) == ([0, 2], [1, INF])


@pytest.mark.parametrize(
    ("bounds", "integrality"),
    [((1.7e9, 1.7e9 + 6e3), False), ((1e8, 1e9), True), ((0, 1e-40), False)],
)
def test_a_box_that_float32_cannot_resolve_warns(bounds, integrality):
    with pytest.warns(UserWarning, match="float32 cannot resolve variable t.*jax_enable_x64"):
        read(None, {"a": (0, 1), "t": bounds}, None, {"t": integrality}, np.float32)


@pytest.mark.filterwarnings("error")
def test_a_box_that_can_be_resolved_does_not_warn():
    read(None, [(1.7e9, 1.7e9 + 6e3)], dtype=np.float64)
    read(None, [(1000, 1001), (0, 1e30), (1.7e9, 1.7e9), (0, 1e9)], None, [0, 0, 0, 1], np.float32)


class Model(eqx.Module):
    weight: jax.Array
    activation: object
    repeats: int
    key: jax.Array
    label: str

    def __call__(self, x):
        for _ in range(self.repeats):
            x = self.activation(self.weight * x)
        return x + 0 * jax.random.normal(self.key)


MODEL = Model(jnp.ones(2), jnp.abs, 2, jax.random.key(7), "net")


def misfit(model):
    return jnp.sum((model(jnp.ones(2)) - jnp.array([4.0, 9.0])) ** 2)


def test_a_model_is_searched_by_its_floats_and_keeps_the_rest():
    options = {"bounds": {"weight": (0, 5)}, "method": "es-plus", "max_evals": 5000}
    found = dgjax.minimize(misfit, MODEL, **options).x
    np.testing.assert_allclose(found.weight, [2, 3], atol=1e-2)
    assert (found.activation, found.repeats, found.label) == (jnp.abs, 2, "net")
    assert found.key == MODEL.key


def test_a_batch_of_models_has_rows_in_every_array():
    layout = read(MODEL).layout
    batch = layout.unflatten(np.array([[2.0, 3.0], [1.0, 1.0]], np.float32))
    assert eqx.filter_vmap(misfit)(batch).tolist() == [0, 73]
    assert read(warm_start=batch).starts.tolist() == [[2, 3], [1, 1]]
    assert cloudpickle.loads(cloudpickle.dumps(layout)).size == 2  # As it goes to a worker.
    assert hash(layout) == hash(read(MODEL).layout)


def test_an_nnx_module_keeps_its_random_streams_and_statistics():
    # Flax imports private names of JAX, so it can lag behind the newest. CI also has the older one.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    rngs = nnx.Rngs(0)
    layers = nnx.Linear(2, 3, rngs=rngs), nnx.BatchNorm(3, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)
    model, x = nnx.Sequential(*layers, nnx.relu), jnp.eye(2)
    space = read(model)
    assert space.layout.size == 9 + 6
    again = space.layout.unflatten(jnp.asarray(space.starts[0]))
    np.testing.assert_array_equal(again(x), model(x))
