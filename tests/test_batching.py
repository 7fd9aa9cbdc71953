"""Runs in lockstep and under `vmap`: each gets its own answer, and none waits for another."""

import contextlib
import gc
import re
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dgjax
from dgjax._drivers.stepping import pure, traced
from dgjax.methods import CMAES, EvolutionStrategy
from experiments.batching import accelerator_loops, as_on_an_accelerator, calls

BOX = [(-5, 5)] * 3
CENTRES = np.array([-2.0, 0.5, 3.0, 4.5], np.float32)
SMALL = {"bounds": BOX, "method": EvolutionStrategy(num_children=20), "max_evals": 2000}


def kinked(x, centre):
    return jnp.sum(jnp.abs(x - centre))


def take_an_accelerators_branches(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))


@pytest.fixture(params=["one by one", "together", "in lockstep"])
def fresh_kinked(request, monkeypatch):
    """A CPU evaluates runs together if their function counts as dear."""
    if request.param == "one by one":
        return kinked
    if request.param == "together":
        monkeypatch.setattr(pure, "_DEAR_STEPS", 0)
        return lambda x, centre: jnp.sum(jnp.abs(centre - x))
    take_an_accelerators_branches(monkeypatch)
    return lambda x, centre: jnp.sum(jnp.abs(-centre + x))


@pytest.fixture(params=["on a CPU", "in lockstep"])
def block_form(request):
    with as_on_an_accelerator() if request.param == "in lockstep" else contextlib.nullcontext():
        yield


@pytest.mark.covering(method=["auto", "auto", "cma-es"], form=["block", "lockstep", "vmap"])
@pytest.mark.parametrize("method", ["auto", "cma-es"])
@pytest.mark.parametrize("form", ["vmap", "block", "lockstep"])
def test_each_run_of_a_batch_solves_its_own_problem(method, form):
    options = {"bounds": BOX, "method": method, "max_evals": 2503}
    if form == "vmap":
        runs = jax.jit(jax.vmap(lambda c: dgjax.minimize(kinked, args=c, **options)))(CENTRES)
    else:
        with as_on_an_accelerator() if form == "lockstep" else contextlib.nullcontext():
            runs = dgjax.sweep(kinked, batch_args=CENTRES, seeds=1, block_size=3, **options)
    x = np.reshape(runs.x, (4, 3))
    np.testing.assert_allclose(x, np.tile(CENTRES[:, None], 3), atol=1e-3)
    np.testing.assert_allclose(np.ravel(runs.fun), np.abs(x - CENTRES[:, None]).sum(1), atol=1e-6)
    assert np.all(runs.nfev == 2503)


def test_an_accelerators_branches_follow_the_same_path(monkeypatch, x64):
    def search(fun):
        method = CMAES(population=6, step_size=1e-9)  # It soon restarts, with more children.
        options = {"bounds": BOX, "method": method, "max_evals": 1500}
        return jax.vmap(lambda key: dgjax.minimize(fun, key=key, **options))(jnp.arange(3))

    on_cpu = search(lambda x: jnp.sum(jnp.floor(x) ** 2))
    take_an_accelerators_branches(monkeypatch)
    elsewhere = search(lambda x: jnp.sum(jnp.square(jnp.floor(x))))
    np.testing.assert_allclose(elsewhere.x, on_cpu.x, rtol=1e-6)
    np.testing.assert_array_equal(elsewhere.nit, on_cpu.nit)
    assert np.all(on_cpu.nit < 1500 / 6 - 10)


def test_nested_vmaps_keep_keys_data_and_budgets_apart(fresh_kinked):
    def solve(centre, key, budget):
        def fun(x):
            return fresh_kinked(x, centre)

        return dgjax.minimize(fun, **SMALL | {"max_evals": budget}, key=key)

    budgets = np.array([2000, 1, 1500])
    inner = jax.vmap(solve, (None, 0, 0))
    runs = jax.jit(jax.vmap(inner, (0, None, None)))(CENTRES, jnp.arange(3), budgets)
    np.testing.assert_array_equal(runs.nfev, np.tile(budgets, (4, 1)))
    assert np.abs(np.asarray(runs.x)[:, ::2] - CENTRES[:, None, None]).max() < 0.01
    assert np.all(runs.x[:, 1] == runs.x[:1, 1])  # One key, so one first point.


def test_a_batch_may_be_scanned_and_differentiated(fresh_kinked):
    def lowest(offset):
        return dgjax.minimize(lambda x: fresh_kinked(x, 1.0) + offset**2, **SMALL).fun

    def total(offsets):
        return jax.lax.map(jax.vmap(lowest), offsets).sum()

    offsets = np.stack([CENTRES, CENTRES / 2])
    np.testing.assert_allclose(jax.jit(jax.grad(total))(offsets), 2 * offsets, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("in_lockstep", [False, True])
def test_a_block_calls_the_objective_little_more_often_than_one_run(in_lockstep):
    counts = calls("auto", in_lockstep, seeds=40, evals=1500)
    assert counts["block"] <= 2 * counts["lone"]
    assert counts["computed"] <= 1.6 * counts["used"]


@pytest.mark.covering(dtype=["float32"])
def test_pausing_a_block_changes_nothing(block_form, dtype):
    options = SMALL | {"args": 1.0, "seeds": 3, "block_size": 3}
    paused = dgjax.sweep(kinked, **options, callback=lambda _: False)
    np.testing.assert_array_equal(paused.x, dgjax.sweep(kinked, **options).x)


def test_an_accelerator_gets_one_objective_two_loops_and_no_copies_of_shared_data():
    traces, table = [], np.ones(1234, np.float32)

    def fun(x, table, centre):
        traces.append(x)
        return jnp.sum(jnp.cbrt(x - centre)) * table[jnp.argmax(x)]

    def solve(table, centre):
        return dgjax.minimize(fun, bounds=BOX, args=(table, centre)).fun

    traced = jax.jit(jax.vmap(solve, (None, 0))).trace(table, CENTRES)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert len(traces) == text.count("stablehlo.cbrt") == 1
    assert not re.search(r"\dx1234x", text)
    assert len(list(accelerator_loops(traced.jaxpr.jaxpr))) == 2


@pytest.mark.parametrize("length", [1, 20_000])
def test_only_the_form_that_is_lowered_is_traced(length, monkeypatch):
    forms = []

    def noting(name, form):
        return lambda *args, **options: (forms.append(name), form(*args, **options))[1]

    for name in "advance_alone", "advance_together", "solve_in_turn":
        monkeypatch.setattr(pure, name, noting(name, getattr(pure, name)))

    def fun(x, centre):
        return jax.lax.fori_loop(0, length, lambda _, total: total + 1, kinked(x, centre))

    solve = jax.jit(jax.vmap(lambda centre: dgjax.minimize(fun, args=centre, **SMALL).fun))
    solve.lower(jnp.arange(4.0))
    assert forms == ["advance_alone" if length == 1 else "solve_in_turn"]


every_form = pytest.mark.parametrize(
    ("fun", "options"),
    [
        (lambda x, key: jnp.sum(x), {"stochastic": True, "history": True}),
        (jnp.sin, {"loss": "abs", "constraints": jnp.sum, "integrality": [True, False, False]}),
        (jnp.sum, {"parallel": 8, "x0": np.array([1e-9, 1, 1])}),
    ],
    ids=["noise", "outputs", "rounds"],
)


@every_form
def test_every_form_lowers_for_accelerators_without_a_callback(fun, options):
    def solve(key):
        return dgjax.minimize(fun, bounds=BOX, key=key, **options).fun

    traced = jax.jit(jax.vmap(solve)).trace(jnp.arange(2))
    text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "stablehlo.while" in text and "callback" not in text


@every_form
def test_nothing_is_promoted_silently(fun, options, x64):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = jax.eval_shape(lambda: dgjax.minimize(fun, bounds=BOX, **options))
    assert result.x.dtype == np.float64


class Model:
    def __init__(self, centre):
        self.centre = centre

    def loss(self, x):
        return kinked(x, self.centre)


@pytest.mark.parametrize("form", ["args", "method"])
def test_a_changed_object_is_read_again(form):
    model = Model(1.0)
    fun, args = (model.loss, ()) if form == "method" else (lambda x, m: m.loss(x), (model,))
    for model.centre in (1.0, -3.0, np.float32([2, 0, 1])):
        result = dgjax.minimize(fun, args=args, **SMALL)
        np.testing.assert_allclose(result.x, np.broadcast_to(model.centre, 3), atol=0.01)


def test_programs_are_shared_by_copies_of_a_function_and_freed_with_it(monkeypatch):
    programs, pair = [], traced.Pairing

    def noting(program, *others):
        programs.append(weakref.ref(program))
        return pair(program, *others)

    monkeypatch.setattr(traced, "Pairing", noting)
    for centre in CENTRES:
        offset = np.full(3, centre)
        result = dgjax.minimize(lambda x, offset=offset: jnp.sum((x - offset) ** 4), **SMALL)
        np.testing.assert_allclose(result.x, offset, atol=0.05)
    assert len(programs) == 1
    for power in range(5, 11):
        jax.eval_shape(lambda p=power: dgjax.minimize(lambda x: jnp.sum(x**p), **SMALL))
    gc.collect()
    assert programs[0]() is None
