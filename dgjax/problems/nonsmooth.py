"""Nonsmooth problems of Luksan and Vlcek (N) and of Haarala, Miettinen and Makela (S)."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax.problems.problem import Entry


def _largest(*pieces: Array | float) -> Array:
    return jnp.max(jnp.stack(jnp.broadcast_arrays(*pieces)), axis=0)


def _crescent_pieces(x: Array) -> Array:
    u, v = x[:-1], x[1:]
    circle = u**2 + (v - 1) ** 2 - 1
    return jnp.stack([v + circle, v - circle])


def _cb3_pieces(x: Array) -> Array:
    u, v = x[:-1], x[1:]
    return jnp.stack([u**4 + v**2, (2 - u) ** 2 + (2 - v) ** 2, 2 * jnp.exp(v - u)])


def _hilbert_times(x: Array) -> Array:
    i = np.arange(len(x))
    return jnp.asarray(1 / (i[:, None] + i + 1), x.dtype) @ x


def cb2(x: Array) -> Array:
    a, b = x
    return _largest(a**2 + b**4, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a))


def dem(x: Array) -> Array:
    a, b = x
    return _largest(5 * a + b, -5 * a + b, a**2 + b**2 + 4 * b)


def ql(x: Array) -> Array:
    a, b = x
    return a**2 + b**2 + 10 * _largest(0.0, 4 - 4 * a - b, 6 - a - 2 * b)


def mifflin1(x: Array) -> Array:
    return -x[0] + 20 * jnp.maximum(0, jnp.sum(x**2) - 1)


def wolfe(x: Array) -> Array:
    a, b = x
    ridge = 9 * a + 16 * jnp.abs(b) - jnp.minimum(a, 0) ** 9
    return jnp.where(a > jnp.abs(b), 5 * jnp.sqrt(9 * a**2 + 16 * b**2), ridge)


def rosen_suzuki(x: Array) -> Array:
    a, b, c, d = x
    cost = a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d
    return cost + 10 * _largest(
        0.0,
        a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    )


def shor(x: Array) -> Array:
    digits = "00000 21113 12112 14122 32101 02101 11111 10121 00210 11200"
    centres = jnp.asarray([list(map(int, row)) for row in digits.split()], x.dtype)
    weights = jnp.asarray([1, 5, 10, 2, 4, 3, 1.7, 2.5, 6, 3.5], x.dtype)
    return jnp.max(weights * jnp.sum((x[None] - centres) ** 2, axis=1))


def el_attar(x: Array) -> Array:
    t = np.arange(51) / 10
    y = 0.5 * np.exp(-t) - np.exp(-2 * t) + 0.5 * np.exp(-3 * t)
    y += 1.5 * np.exp(-1.5 * t) * np.sin(7 * t) + np.exp(-2.5 * t) * np.sin(5 * t)
    s = jnp.asarray(t, x.dtype)
    model = x[0] * jnp.exp(-x[1] * s) * jnp.cos(x[2] * s + x[3]) + x[4] * jnp.exp(-x[5] * s)
    return jnp.sum(jnp.abs(model - y.astype(x.dtype)))


def maxquad(x: Array) -> Array:
    k, i, j = np.ogrid[1:6, 1:11, 1:11]
    off = np.exp(np.minimum(i, j) / np.maximum(i, j)) * np.cos(i * j) * np.sin(k) * (i != j)
    diagonal = i / 10 * np.abs(np.sin(k)) + np.abs(off).sum(axis=2, keepdims=True)
    matrices = jnp.asarray(off + diagonal * (i == j), x.dtype)
    linear = jnp.asarray((np.exp(i / k) * np.sin(i * k))[..., 0], x.dtype)
    return jnp.max((matrices @ x - linear) @ x)


def maxq(x: Array) -> Array:
    return jnp.max(x**2)


def maxl(x: Array) -> Array:
    return jnp.max(jnp.abs(x))


def goffin(x: Array) -> Array:
    return len(x) * jnp.max(x) - jnp.sum(x)


def mxhilb(x: Array) -> Array:
    return jnp.max(jnp.abs(_hilbert_times(x)))


def l1hilb(x: Array) -> Array:
    return jnp.sum(jnp.abs(_hilbert_times(x)))


def chained_lq(x: Array) -> Array:
    u, v = x[:-1], x[1:]
    return jnp.sum(-u - v + jnp.maximum(0, u**2 + v**2 - 1))


def chained_cb3_1(x: Array) -> Array:
    return _cb3_pieces(x).max(axis=0).sum()


def chained_cb3_2(x: Array) -> Array:
    return _cb3_pieces(x).sum(axis=1).max()


def active_faces(x: Array) -> Array:
    return jnp.log1p(jnp.maximum(maxl(x), jnp.abs(jnp.sum(x))))


def brown2(x: Array) -> Array:
    u, v = x[:-1], x[1:]
    return jnp.sum(jnp.abs(u) ** (v**2 + 1) + jnp.abs(v) ** (u**2 + 1))


def chained_mifflin2(x: Array) -> Array:
    circle = x[:-1] ** 2 + x[1:] ** 2 - 1
    return jnp.sum(-x[:-1] + 2 * circle + 1.75 * jnp.abs(circle))


def chained_crescent1(x: Array) -> Array:
    return _crescent_pieces(x).sum(axis=1).max()


def chained_crescent2(x: Array) -> Array:
    return _crescent_pieces(x).max(axis=0).sum()


def _spread_start(n: int) -> np.ndarray:
    i = np.arange(1, n + 1)
    return np.where(i <= n // 2, i, -i)


def _crescent_start(n: int) -> np.ndarray:
    return np.resize([-1.5, 2], n)


_ROOT_HALF = math.sqrt(0.5)
_SHOR = 1.1243510102, 0.9794615993, 1.4777077520, 0.9202334859, 1.1242915880
_EL_ATTAR = 2.2407444960, 1.8576883749, 6.7700491756, -1.6448984351, 0.1658919719, 0.7422845234
_MAXQUAD = (
    *(-0.1262565808, -0.0343783026, -0.0068571983, 0.0263606582, 0.0672949227),
    *(-0.2783995008, 0.0742186645, 0.1385240478, 0.0840312231, 0.0385803098),
)
_MIFFLIN2 = {  # No closed form is known.
    2: -1.0,
    5: -2.974730880929,
    10: -6.514614210678,
    20: -13.583117869198,
    30: -20.653524033355,
    50: -34.795181409548,
    100: -70.150187781119,
    200: -140.860707172869,
}

ENTRIES = [
    Entry("N1", chained_crescent2, 2, 0, 0, x0=(-1.5, 2), name="crescent"),
    Entry("N2", cb2, 2, 1.95222449387066, (1.1390376520, 0.8995599384), x0=(1, -0.1)),
    Entry("N3", chained_cb3_1, 2, 2, 1, x0=2, name="cb3"),
    Entry("N4", dem, 2, -3, (0, -3), x0=1),
    Entry("N5", ql, 2, 7.2, (1.2, 2.4), x0=(-1, 5)),
    Entry("N6", chained_lq, 2, -math.sqrt(2), _ROOT_HALF, x0=-0.5, name="lq"),
    Entry("N7", mifflin1, 2, -1, (1, 0), x0=(0.8, 0.6)),
    Entry("N8", chained_mifflin2, 2, -1, (1, 0), x0=-1, name="mifflin2"),
    Entry("N9", wolfe, 2, -8, (-1, 0), x0=(3, 2)),
    Entry("N10", rosen_suzuki, 4, -44, (0, 1, 2, -1), x0=0),
    Entry("N11", shor, 5, 22.6001620957709, _SHOR, x0=(0, 0, 0, 0, 1)),
    Entry(
        "N12",
        el_attar,
        6,
        0.559813065360718,
        _EL_ATTAR,
        x0=(2, 2, 7, 0, -2, 1),
        note="The minimum is the best known.",
    ),
    Entry("N13", maxquad, 10, -0.841408334596415, _MAXQUAD, x0=1),
    Entry("N14", maxq, 20, 0, 0, x0=_spread_start),
    Entry("N15", maxl, 20, 0, 0, x0=_spread_start),
    Entry("N16", goffin, 50, 0, 0, x0=lambda n: np.arange(n) - 24.5),
    Entry("N17", mxhilb, 50, 0, 0, x0=1),
    Entry("N18", l1hilb, 50, 0, 0, x0=1),
    Entry("S1", maxq, None, 0, 0, x0=_spread_start, name="generalized_maxq"),
    Entry("S2", mxhilb, None, 0, 0, x0=1, name="generalized_mxhilb"),
    Entry("S3", chained_lq, None, lambda n: (1 - n) * math.sqrt(2), _ROOT_HALF, x0=-0.5),
    Entry("S4", chained_cb3_1, None, lambda n: 2 * (n - 1), 1, x0=2),
    Entry("S5", chained_cb3_2, None, lambda n: 2 * (n - 1), 1, x0=2),
    Entry("S6", active_faces, None, 0, 0, x0=1),
    Entry("S7", brown2, None, 0, 0, x0=lambda n: np.resize([-1, 1], n)),
    Entry("S8", chained_mifflin2, None, _MIFFLIN2.get, None, x0=-1),
    Entry("S9", chained_crescent1, None, 0, 0, x0=_crescent_start),
    Entry("S10", chained_crescent2, None, 0, 0, x0=_crescent_start),
]
