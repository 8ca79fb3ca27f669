"""NumPy, the whole compiled program and the split one all compute what JAX does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.scipy import special

from rarejax.core import elementary, normal
from rarejax.core.graph.numpy_keys import as_words
from rarejax.core.staged import InStages, traced
from rarejax.dist import Beta, Gamma

A = np.random.default_rng(0).normal(size=(4, 5, 3))
ODD = np.array([-np.inf, -1e30, -2.5, -1.5, -0.5, 0.0, 0.5, 1.5, 2.5, 1e30, np.inf, np.nan])
WHOLE = np.array([-7, -2, -1, 0, 1, 3, 70], np.int32)
AT = np.array([[0, 3], [-1, 2], [9, 1]])
KEY = jax.random.key(5)
UNARY = (
    "abs sign floor ceil square sqrt cbrt exp exp2 expm1 log log1p sin cos tan sinh cosh tanh"
    " round isfinite"
)
ARCS = "arcsin arccos arctan arcsinh arccosh arctanh"

CASES = {
    "unary": (lambda x: [getattr(jnp, name)(x) for name in f"{UNARY} {ARCS}".split()], ODD),
    "binary": (
        lambda x: [f(x, x[:, None]) for f in (jnp.maximum, jnp.minimum, jnp.arctan2, jnp.fmod)],
        ODD[2:9],
    ),
    "powers": (
        lambda x: [
            x**0,
            x**3,
            x**-2,
            x**1.5,
            2.0**x,
            lax.rsqrt(x),
            lax.round(x),
            lax.clamp(0.0, x, 1.0),
        ],
        ODD,
    ),
    "special": (
        lambda x: [special.erf(x), special.erfc(x), special.erfinv(x), special.expit(x)],
        ODD,
    ),
    "gamma": (
        lambda x: [
            special.gammaln(x),
            special.digamma(x),
            special.gammainc(2.5, x),
            special.gammaincc(x, 2.0),
        ],
        abs(A),
    ),
    "equivalents": (
        lambda x: [
            elementary.log(x),
            elementary.log1p(x),
            elementary.log1mexp(x),
            normal.logcdf(x),
            normal.ilogcdf(x),
        ],
        ODD,
    ),
    "mapped equivalents": (
        lambda a: [
            jax.vmap(f, -1, -1)(-abs(a[:3, :3]))
            for f in (normal.logcdf, normal.ilogcdf, elementary.log1mexp)
        ],
        A,
    ),
    "conversions": (
        lambda x: (
            [x.astype(t) for t in (jnp.int32, jnp.int64, jnp.uint8, bool)]
            + [x[2:9].view(jnp.uint32)]
        ),
        ODD,
    ),
    "integers": (
        lambda n: [
            n // 2,
            n % 3,
            lax.div(n, np.int32(2)),
            lax.rem(n, np.int32(-3)),
            ~n,
            n & 5,
            n ^ n[::-1],
        ],
        WHOLE,
    ),
    "shifts": (
        lambda n: [
            n >> 1,
            1 << abs(n),
            lax.shift_right_logical(n, np.int32(2)),
            lax.population_count(n),
        ],
        WHOLE,
    ),
    "reductions": (
        lambda a: [
            a.sum((0, 2)),
            a.max(1),
            a.prod(),
            (a > 0).any(0),
            (a > 0).all(1),
            a.argmin(1),
            (a > 0).argmax(0),
        ],
        A,
    ),
    "cumulative": (
        lambda a: [
            a.cumsum(1),
            lax.cummax(a, 0, True),
            lax.cummin(a, 2),
            a.cumprod(0),
            lax.cumlogsumexp(a, 1),
        ],
        A,
    ),
    "shapes": (
        lambda a: [
            a.T,
            a[1:, ::2, ::-1],
            jnp.tile(a, (2, 1, 2)),
            *jnp.split(a, [1], 1),
            jnp.stack(list(a), 1),
            a[2, 1],
        ],
        A,
    ),
    "padding": (
        lambda a: [lax.pad(a, 7.0, [(1, -1, 0), (-2, 3, 1), (0, 0, 2)]), jnp.eye(3, 4, 1)],
        A,
    ),
    "products": (
        lambda a: [
            a @ a[0].T,
            jnp.einsum("ijk,ilk->ilj", a, a),
            a[0, 0] @ a[1, 1],
            jnp.outer(a[0], a[1]),
        ],
        A,
    ),
    "linear algebra": (
        lambda a: [
            (low := jnp.linalg.cholesky(a[0].T @ a[0])),
            jnp.linalg.cholesky(a[0].T @ -a[0])[1, 0],
            lax.linalg.triangular_solve(low, a[1], lower=True, transpose_a=True),
        ],
        A,
    ),
    "order": (
        lambda x: [
            jnp.sort(x[::-1]),
            jnp.argsort(-x),
            *lax.top_k(jnp.round(x[2:9] / 3 + 5), 4),
            jnp.searchsorted(x, x),
        ],
        ODD,
    ),
    "gathers": (
        lambda a, i: [
            a[i],
            a[:, i],
            a[i, :, i],
            jnp.take(a, i, 1),
            a.ravel()[i],
            jnp.take_along_axis(a[:3, :, 0], i, 1),
        ],
        A,
        AT,
    ),
    "windows": (
        lambda a, i: [
            jax.vmap(lambda s: lax.dynamic_slice(a, (s[0], s[1], s[0]), (2, 2, 1)))(i),
            lax.dynamic_update_slice(a, a[:2, :1], (i[2, 0], i[0, 1], i[0, 0])),
        ],
        A,
        AT,
    ),
    "scatters": (
        lambda a, i: [
            a.at[i].add(1.0),
            a.at[:, i[:, 1]].set(a[:, :3]),
            a.at[i, 1].max(0.0),
            a.at[i].min(0.0, mode="clip"),
            a.at[i].mul(2.0),
        ],
        A,
        AT,
    ),
    "mapped scatters": (
        lambda a, i: [
            jax.vmap(lambda row, at: row.at[at].add(row[:2]))(a[:3], i),
            jax.grad(lambda a: (a[i] ** 2).sum())(a),
        ],
        A,
        AT,
    ),
    "scan": (
        lambda a: [
            *lax.scan(lambda s, row: (s * a[0] + row, s.sum()), a[1], a, reverse=True),
            lax.map(jnp.sin, a[:0]),
        ],
        A,
    ),
    "scan in place": (
        lambda a: [
            a,
            lax.fori_loop(0, 3, lambda i, s: lax.dynamic_update_index_in_dim(s, s.sum(0), i, 0), a),
        ],
        A,
    ),
    "mapped while": (
        lambda a: [
            jax.vmap(lambda x: lax.while_loop(lambda s: abs(s).sum() < 30, lambda s: 2 * s, x))(a)
        ],
        A,
    ),
    "switch": (
        lambda a, i: [
            lax.switch(i[0, 1], [jnp.sin, jnp.cos], a),
            jax.vmap(lambda k: lax.switch(k, [jnp.sin, jnp.cos, jnp.exp], a))(i[:, 0]),
        ],
        A,
        AT,
    ),
    "complex": (lambda a: [jnp.imag(jnp.exp(a + 1e-6j) / (1 + lax.complex(a, a)))], A),
    "keys": (
        lambda k: [
            jax.random.fold_in(k, 7),
            *jax.random.split(k, 3),
            jax.random.key(2**40 + 3),
            jax.random.normal(k, (2, 3)),
            jax.random.bits(k, (3,), jnp.uint32),
            jax.vmap(lambda k: jax.random.randint(k, (), 0, 9))(jax.random.split(k)),
        ],
        KEY,
    ),
}


def assert_same(found, expected):
    for place, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
        ours, theirs = as_words(ours), as_words(theirs)
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), place
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-13, err_msg=f"result {place}")


@pytest.mark.parametrize("name", CASES)
def test_each_kind_of_operation(name):
    function, *arguments = CASES[name]
    program = traced(function, *arguments)
    expected = jax.jit(function)(*arguments)
    assert np.isfinite(program.whole.numpy_seconds)
    assert_same(program.on_numpy(*arguments), expected)
    assert_same(program.compiled(*arguments), expected)


STEPS = [
    lambda x, y: jnp.sin(x) * y,
    lambda x, y: jnp.where(x > 0, y, 2.0),
    lambda x, y: x + y.mean(),
    lambda x, y: jnp.full(x.shape, y[0]),
    lambda x, y: x[jnp.argsort(y[:8]).repeat(len(x) // 8)],
    lambda x, y: lax.fori_loop(0, 3, lambda i, s: jnp.cos(s) * jnp.exp(jnp.sin(y)) + i, x),
    lambda x, y: lax.while_loop(
        lambda s: s[0] < 2, lambda s: (s[0] + 1, STEPS[5](s[1], y)), (0, x)
    )[1],
    lambda x, y: lax.cond(y[1] > 0, lambda: x, lambda: x - y),
    lambda x, y: x + jnp.fft.fft(y[:8])[0].real,  # NumPy has no rule for this one.
]


@settings(max_examples=20)
@given(
    st.lists(
        st.tuples(st.sampled_from(STEPS), st.integers(0, 99), st.integers(0, 99)),
        min_size=1,
        max_size=7,
    )
)
def test_a_random_program_gives_the_same_in_stages(steps):
    def block(shared, index):
        values = [shared, jnp.cos(shared * index), jnp.arange(len(shared)) / 1e4]
        for step, first, second in steps:
            values.append(step(values[first % len(values)], values[second % len(values)]))
        return [values[-1], values[len(values) // 2].sum(), shared, jnp.ones(2), index]

    shared = np.random.default_rng(0).normal(size=2**14)
    stages = InStages(block, shared, np.uint32(0))
    for index in np.arange(2, dtype=np.uint32):
        assert_same(stages(index), jax.jit(block)(shared, index))


def _tails(law, log_p):
    x = jnp.stack([law.ilogcdf(log_p), law.ilogsf(log_p)])
    return [x, law.logcdf(x), law.logsf(x), law.from_normal(log_p / 30 + 3)]


@pytest.mark.slow
@settings(max_examples=60)
@given(st.floats(-1.5, 4), st.floats(-1.5, 3), st.floats(-3, 3))
def test_scipy_stands_in_for_the_gamma_and_beta_laws_in_both_tails(log_a, log_b, depth):
    log_p = -(10.0**depth) * np.array([0.3, 1.0])
    for law in (Gamma(10**log_a), Beta(10**log_a, 10**log_b)):
        program = traced(_tails, law, log_p)
        assert program.whole.numpy_seconds < 2e-3  # No iteration is left in it.
        (x, *rest), (expected_x, *expected) = (
            program.on_numpy(law, log_p),
            program.compiled(law, log_p),
        )
        np.testing.assert_allclose(
            [*x, rest[2]], [*expected_x, expected[2]], rtol=1e-9, atol=1e-300
        )
        if np.all((x > 1e-290) & (abs(x - 1) > 1e-6)):  # Elsewhere, rounding x moves its tails.
            np.testing.assert_allclose(rest[:2], expected[:2], rtol=1e-6, atol=1e-290)
