"""Bad input gets an error that names it, or a status if it is traced."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import fgjax as fg

S, P, M, O = fg.sets, fg.penalties, fg.methods, fg.objectives
EYE, ONES = np.eye(2), np.ones(2)
HUGE = np.array([3_000_000_000, 1])


def bowl(x):
    return jnp.sum((x - 0.3) ** 2)


def minimize(fun=bowl, x0=ONES, **settings):
    return fg.minimize(fun, x0, **settings)


def play(fun=bowl, method=M.nesterov(2.0), rounds=3, **settings):  # noqa: B008
    return fg.play(fun, ONES, method=method, rounds=rounds, **settings)


REFUSED = [
    ("`fun` must return a scalar.*Sum", lambda: minimize(lambda x: x)),
    ("has_aux=True", lambda: minimize(lambda x: (bowl(x), x))),
    ("must return a pair", lambda: minimize(has_aux=True)),
    ("`fun` must be a function", lambda: minimize(3.0)),
    ("traces `fun`.*`jax.numpy`", lambda: minimize(lambda x: np.exp(x).sum())),
    ("traces `fun`.*`jnp.where`", lambda: minimize(lambda x: x[0] if x[0] > 0 else x[1])),
    ("`x0` must hold numbers", lambda: minimize(x0="zero")),
    ("`args` must be a tuple", lambda: minimize(args=ONES)),
    ("`tol`", lambda: minimize(tol=-1)),
    ("`tol`", lambda: minimize(tol=np.nan)),
    ("`tol` must be one number", lambda: minimize(tol=ONES)),
    ("`max_rounds`", lambda: minimize(max_rounds=-1)),
    ("`max_rounds`", lambda: minimize(max_rounds=2.5)),
    ("`strong_convexity`", lambda: minimize(strong_convexity=-1)),
    ("`lower_bound`", lambda: minimize(lower_bound=np.nan)),
    ("nothing can certify", lambda: minimize(max_gap=1e-3)),
    ("nothing can certify", lambda: minimize(max_gap=1e-3, penalty=P.L1(1))),
    ("nothing can certify", lambda: minimize(max_gap=1e-3, constraint=S.Box(0, np.inf))),
    ("`warm_start`", lambda: minimize(warm_start=ONES)),
    ("`warm_start.x`", lambda: minimize(x0=np.ones(3), warm_start=minimize())),
    ("`method` must be", lambda: minimize(method="nesterov")),
    ("`method` must be.*Call it", lambda: minimize(method=M.frank_wolfe)),
    ("`method` must be.*Call it", lambda: fg.optim.transform(M.frank_wolfe)),
    ("`record` must be a list", lambda: play(record=True)),
    ("`offset`.*several inequalities", lambda: minimize(constraint=S.Halfspace(EYE, ONES))),
    ("`normal`.*several inequalities", lambda: minimize(constraint=S.Halfspace(EYE, 0))),
    ("`args` holds the integer 3000000000", lambda: minimize(jnp.dot, args=(HUGE,))),
    ("`data` holds the integer -3000000000", lambda: O.FiniteSum(jnp.dot, -HUGE)),
    ("does not fit JAX's uint32", lambda: fg.batch(bowl)(2 * HUGE.astype(np.uint64))),
    ("linear oracle", lambda: minimize(method=M.frank_wolfe())),
    ("linear oracle", lambda: play(method=M.frank_wolfe(), constraint=S.NonNegative())),
    ("only a linear oracle", lambda: play(constraint=S.Custom(lmo=jnp.sign))),
    ("`radius`", lambda: S.L2Ball(-1)),
    ("`smoothness`", lambda: M.nesterov(0)),
    ("cannot exceed", lambda: M.nesterov_strongly_convex(1, 2)),
    ("`record` has the unknown keys", lambda: play(record=["loss"])),
    ("`record` would take.*`max_bytes`", lambda: play(record=["x"], rounds=10**9)),
    ("`record` would take", lambda: play(record=["x"], max_bytes=10)),
    ("`rounds`", lambda: play(rounds=-1)),
    ("`rounds`", lambda: jax.jit(lambda n: play(rounds=n))(3)),
    ("`comparator`", lambda: play(comparator=np.ones(3))),
    ("`b` must have the shape", lambda: minimize(O.LeastSquares(EYE, ONES[:, None]))),
    ("`b` must have the shape", lambda: O.LeastSquares(EYE, ONES[:, None])(ONES)),
    ("`c` must have the shape", lambda: minimize(O.Quadratic(EYE, ONES[:, None]))),
    ("`labels` must have the shape", lambda: minimize(O.Logistic(EYE, ONES[:, None]))),
    ("`A` has 3 columns", lambda: minimize(O.LeastSquares(np.ones((2, 3)), ONES))),
    ("`Q` must be square", lambda: minimize(O.Quadratic(np.ones((3, 2)), ONES))),
    ("`labels` must be 0/1", lambda: O.Logistic(EYE, [1, 2])),
    ("`labels` must be 0/1", lambda: O.Logistic(np.eye(3), [-1, 0, 1])),
    ("`reduction`", lambda: O.LeastSquares(EYE, ONES, reduction="max")),
    ("takes no `args`", lambda: minimize(O.LeastSquares(EYE, ONES), args=(1,))),
    ("`operator` must be linear", lambda: minimize(O.Composed(bowl, jax.nn.relu))),
    ("same number of rows", lambda: O.FiniteSum(jnp.dot, (ONES, np.ones(3)))),
    ("`tile`", lambda: fg.batch(bowl, tile=0)),
    ("`devices`", lambda: fg.batch(bowl, devices=2)),
    ("`in_axes`", lambda: fg.batch(bowl, (0, 0))(EYE)),
    ("`in_axes`", lambda: fg.batch(jnp.add)(EYE, 1.0)),
    ("list of numbers to an array", lambda: fg.batch(bowl)([0.1, 1.0])),
    ("Keyword arguments", lambda: fg.batch(jnp.round, (0, None))(EYE, decimals=1)),
    ("`in_axes`", lambda: fg.batch(jnp.add)(ONES, np.ones(3))),
]


@pytest.mark.parametrize(("message", "call"), REFUSED, ids=[message for message, _ in REFUSED])
def test_refused(message, call):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_large_integers_are_kept_in_64_bit_mode(x64):
    np.testing.assert_array_equal(fg.batch(jnp.negative)(HUGE), -HUGE)


@pytest.mark.parametrize("dtype", [float, int])
def test_a_scipy_sparse_matrix_in_args(dtype):
    A, b = np.array([[2, 0], [0, 1], [1, 1]], dtype), np.arange(3.0)
    found = minimize(lambda x, A: jnp.sum((A @ x - b) ** 2), args=(scipy.sparse.csr_matrix(A),))
    np.testing.assert_allclose(found.x, np.linalg.lstsq(A, b)[0], atol=1e-4)


def test_a_gradient_table_above_the_limit_is_refused_before_it_is_built():
    f = O.FiniteSum(lambda x, row: row * bowl(x), np.ones(10**6))
    with pytest.raises(ValueError, match="table.*GiB.*`max_bytes`"):
        fg.play(
            f, np.zeros(10**5), method=M.incremental_frank_wolfe(), rounds=1, constraint=S.Simplex()
        )


@pytest.mark.parametrize(
    "settings",
    [
        lambda value: {"constraint": S.L2Ball(value)},
        lambda value: {"constraint": S.Box(0, value)},
        lambda value: {"penalty": P.L1(value)},
        lambda value: {"tol": value},
        lambda value: {"method": M.nesterov(2 * value)},
        lambda value: {"method": M.nesterov_strongly_convex(2.0, 2 - value)},
        lambda value: {"fun": O.Logistic(EYE, jnp.array([0, value])), "penalty": P.L1(0.1)},
    ],
)
@pytest.mark.slow
def test_a_traced_bad_value_ends_in_a_status(settings):
    found = jax.vmap(lambda value: minimize(**settings(value)))(jnp.array([1, -0.5, np.nan]))
    assert found.status.tolist() == [fg.Status.CONVERGED] + [fg.Status.INVALID_INPUT] * 2
    assert np.isinf(found.gap[1:]).all()


def test_a_traced_bad_value_makes_a_run_nan():
    run = jax.jit(lambda radius: play(constraint=S.L2Ball(radius)))(-1.0)
    assert np.isnan(run.x).all() and np.isnan(run.value) and run.gap == np.inf


def test_a_plain_call_warns_once_and_a_traced_one_never():
    def unbounded():
        return minimize(jnp.sum)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jax.jit(unbounded)()
        assert not caught
        unbounded()
    (warning,) = caught
    assert fg.Status.UNBOUNDED.message in str(warning.message) and warning.filename == __file__


def test_solutions_print_short():
    found = jax.vmap(lambda a: minimize(lambda x: a * bowl(x) - x[0], np.ones(500)))(
        jnp.arange(3.0)
    )
    assert "batch of 3: 2 CONVERGED, 1 UNBOUNDED" in repr(found)
    failed = repr(jax.tree.map(lambda x: x[0], found))
    assert fg.Status.UNBOUNDED.message in failed and len(failed) < 450
    assert "ShapeDtypeStruct" in repr(jax.eval_shape(minimize))
