"""The speed tricks give the plain operations' answers, in the programs that dgjax compiles."""

import functools
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy.special import ndtri

from dgjax._drivers.programs.compiler import tuned_jit
from dgjax._drivers.programs.rounds import for_each, with_row
from dgjax._problem.least import index_of_least
from dgjax.methods import keep_best
from dgjax.methods._numerics import merging
from dgjax.methods._numerics.random import normal_from_bits, random_words, shared_factor_from_bits
from dgjax.methods._numerics.selection import lowest
from dgjax.methods._numerics.triangular import cholesky, solve_lower, triangle

JITS = pytest.mark.parametrize("jit", [jax.jit, functools.partial(tuned_jit, platform="cpu")])
MATRIX = np.random.default_rng(0).normal(size=(7, 7)).astype(np.float32)


@JITS
def test_a_merged_kernel_may_have_ignored_constant_and_empty_inputs(jit):
    def program(used, ignored, key):
        def doubled(used, key, empty, constant):
            return jax.lax.fori_loop(0, 3, lambda _, x: 2 * x, used) + jnp.sum(ignored[:0])

        return merging.merged(doubled, used, key, jnp.zeros(0), jnp.ones(2))

    answer = jit(program)(np.ones(500), np.ones(4), jax.random.key(0))
    np.testing.assert_array_equal(answer, np.full(500, 8.0))


def test_a_merged_loop_changes_what_it_carries_in_place():
    def program(count, rows):
        return for_each(count, lambda i, rows: with_row(rows, i, rows[i] + 1), rows)

    rows = jnp.zeros((100, 50))
    compiled = tuned_jit(program, "cpu", donated=(1,)).lower(2, rows).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < rows.nbytes
    assert compiled(2, rows).sum() == 100


def test_a_long_loop_over_runs_is_marked_as_one_kernel():
    def visit(position, rows):
        row = rows[position]
        for _ in range(80):  # Each sum is a kernel.
            row = row / jnp.sum(row)
        return with_row(rows, position, row)

    rows, program = jnp.ones((4, 32)), lambda rows: for_each(2, visit, rows)
    compiled = tuned_jit(program, "cpu").lower(rows).compile()
    entry = compiled.as_text().partition("\nENTRY")[2]
    assert "xla_cpu_small_call" in entry and " while(" not in entry
    np.testing.assert_allclose(compiled(rows).sum(axis=1), [1, 1, 32, 32])


def every_plain_operation(x):
    unary = (
        "abs arctan cbrt ceil cos cumprod cumsum exp exp2 expm1 flip floor isfinite log log1p "
        "max min negative prod round sign sin sqrt square tan tanh argmax argmin"
    )
    binary = "add arctan2 divide maximum minimum nextafter power remainder subtract"
    others = jax.nn.sigmoid, jax.nn.relu, jax.lax.rsqrt, jax.lax.erf, jax.lax.cummax, jax.lax.cummin
    parts = [getattr(jnp, name)(x) for name in unary.split()] + [f(x) for f in others]
    parts += [getattr(jnp, name)(x, x[::-1]) for name in binary.split()]
    noise = jax.random.normal(jax.random.fold_in(jax.random.key(0), jnp.argmax(x)), x.shape)
    return jnp.tanh(sum(jnp.asarray(part, x.dtype) for part in parts) / 100 + noise) ** 2 + 0.1


@JITS
@pytest.mark.parametrize(
    "change",
    [
        every_plain_operation,
        jnp.sort,
        lambda x: MATRIX @ x,
        lambda x: jnp.matmul(MATRIX, x, precision="highest"),
        lambda x: x.at[x.argsort()[:2]].add(1.0),
        lambda x: jnp.linalg.solve(MATRIX, x),
        lambda x: jnp.fft.fft(x).real,
        lambda x: jnp.sum(jnp.cos(x[:, None] * jnp.arange(585.0)), axis=1) / 1e6 + x,
        lambda x: jnp.sum(jnp.cos(x[:, None] * jnp.arange(50_000.0)), axis=1) / 1e6 + x,
        lambda x: jnp.concatenate([x, jnp.broadcast_to(x[0], 32_761)])[jnp.argmin(x) + np.r_[:7]],
        lambda x: jnp.abs(jnp.exp(1j * x) + 2),
        lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x),
    ],
    ids="plain sort dot own-dot scatter lapack fft largest large moved complex callback".split(),  # noqa: SIM905
)
def test_any_loop_may_be_offered_for_merging(jit, change):
    def loop(x, passes):
        return jax.lax.fori_loop(0, passes, lambda _, x: change(x), x)

    x = np.linspace(0.9, 0.2, 7, dtype=np.float32)
    answer = jit(functools.partial(merging.merged, loop))(x, 2)
    np.testing.assert_allclose(answer, jax.jit(loop)(x, 2), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(("size", "count"), [(1, 1), (2, 2), (3000, 3), (5000, 3)])
def test_merged_selection_agrees_with_a_sort(size, count):
    values = np.random.default_rng(size).normal(size=size).astype(np.float32)
    chosen = tuned_jit(functools.partial(lowest, count=count), "cpu")(values)
    np.testing.assert_array_equal(chosen, np.argsort(values)[:count])


@JITS
@pytest.mark.parametrize("size", [1, 9, 100, 5000])
def test_the_first_of_equal_least_values_is_found(jit, size, dtype):
    """An XLA that reduced out of order would find a later one."""
    values = np.random.default_rng(size).choice([0.0, 1.0, 2.0, np.inf], (40, size)).astype(dtype)
    values[0], values[1, -1] = np.inf, -np.inf
    for batched in jax.vmap(index_of_least), lambda rows: jax.lax.map(index_of_least, rows):
        np.testing.assert_array_equal(jit(lambda v, f=batched: f(v))(values), values.argmin(axis=1))


@pytest.mark.parametrize("values", [[7, 4, 4], [[7.0], [4.0], [4.0]], [np.nan, 4.0, 4.0]])
def test_keep_best_takes_whole_numbers_a_column_and_failures(values):
    point, value = keep_best(jnp.zeros(3), 5, jnp.eye(3), np.array(values))
    assert point.tolist() == [0, 1, 0] and value == 4


def test_selection_ranks_failures_last():
    assert lowest(jnp.array([np.nan, 2, np.inf, 1, 3]), 5).tolist() == [3, 1, 4, 0, 2]


@pytest.mark.parametrize("size", [1, 9, 40])
def test_triangular_work_agrees_with_lapack(size, x64):
    rng = np.random.default_rng(size)
    root, vector = rng.normal(size=(size, size + 2)), rng.normal(size=size)
    factor = np.linalg.cholesky(root @ root.T)
    np.testing.assert_allclose(jax.jit(cholesky)(np.tril(root @ root.T)), factor, atol=1e-10)
    solution = scipy.linalg.solve_triangular(factor, vector, lower=True)
    np.testing.assert_allclose(jax.jit(solve_lower)(factor, vector), solution, atol=1e-10)
    assert np.isnan(jax.jit(cholesky)(-root @ root.T)).any()


@pytest.mark.parametrize("shape", [(1, 1), (43, 3), (20, 9), (300, 12)])
def test_a_triangle_keeps_the_products_of_graded_and_dependent_columns(shape):
    rng = np.random.default_rng(shape)
    units, sizes = rng.normal(size=shape), 10.0 ** rng.integers(-25, 25, shape[1])
    units[:, 2::3], units[:, 4:5] = units[:, :1], 0
    factor = np.asarray(jax.jit(triangle)(np.float32(units * sizes)), float) / sizes
    np.testing.assert_allclose(factor.T @ factor, units.T @ units, atol=1e-5 * shape[0])
    assert not np.tril(factor, -1).any()


@pytest.mark.parametrize("is_partitionable", [True, False])
@pytest.mark.parametrize("shape", [(1, 2), (5, 19)])
def test_random_words_are_jaxs_own(shape, is_partitionable, dtype):
    (rows, columns), key = shape, jax.random.key(2**31 - 5)
    with jax.threefry_partitionable(is_partitionable):
        words = tuned_jit(lambda key: random_words(key, *shape), "cpu")(key)
        expected = jax.random.bits(key, shape, jnp.uint32)
        if dtype == np.float64:
            blocks = np.asarray(jax.random.bits(key, (-(-rows // 2), columns), jnp.uint64))
            expected = np.concatenate([blocks % 2**32, blocks // 2**32])[:rows]
    np.testing.assert_array_equal(words, expected)


def test_the_table_of_normals_holds_the_midpoint_quantiles():
    bits = np.arange(2**15, dtype=np.uint32)
    np.testing.assert_allclose(normal_from_bits(bits), ndtri((bits + 0.5) / 2**15), rtol=1e-6)


@pytest.mark.parametrize(
    ("dim", "checksum"), [(1, 0x1297C8EF), (10, 0xA592B31F), (1000, 0xD22BBCF9)]
)
def test_the_shared_factors_of_steps_are_those_of_earlier_releases(dim, checksum):
    """The checksums are of `jnp.exp(normals / sqrt(2 dim))`, compiled by JAX 0.10.2."""
    bits = np.arange(2**15, dtype=np.uint32)
    factors = np.asarray(shared_factor_from_bits(bits, dim))
    exact = np.exp(ndtri((bits + 0.5) / 2**15) / np.sqrt(2 * dim))
    np.testing.assert_allclose(factors, exact, rtol=1e-6)
    assert zlib.crc32(factors) == checksum
