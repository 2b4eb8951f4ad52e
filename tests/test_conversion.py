"""Messy data gives the answer of the clean data, or a message that names the cause."""

import decimal
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from flax import nnx
from jax.experimental import sparse

import fgjax as fg
from fgjax.base import checks, convert
from tests.test_export import lowered

O, S, P = fg.objectives, fg.sets, fg.penalties
CLEAN = np.array([[2.0, 1, 0], [0, 0, 1], [3, 1, 0]])
MIXED = pd.get_dummies(pd.DataFrame({"size": [2.0, 0, 3], "kind": ["a", "b", "a"]}))
FORMS = {
    "list": CLEAN.tolist(),
    "tuple of rows": tuple(CLEAN),
    "list of JAX rows": list(jnp.array(CLEAN)),
    "nothing masked": np.ma.masked_equal(CLEAN, -999),
    "big-endian": CLEAN.astype(">f4"),
    "long double": CLEAN.astype(np.longdouble),
    "dummies": MIXED,
    "their values": MIXED.to_numpy(),
    "nullable": MIXED.convert_dtypes(),
    "categories": pd.DataFrame(CLEAN).astype("category"),
    "decimals": pd.DataFrame(CLEAN).map(decimal.Decimal),
    "SciPy int8": scipy.sparse.csr_array(CLEAN.astype(np.int8)),
    "SciPy lil": scipy.sparse.lil_matrix(CLEAN),
    "BCOO of integers": sparse.BCOO.fromdense(CLEAN.astype(np.int32)),
    "BCSR": sparse.BCSR.fromdense(CLEAN),
    "COO": sparse.COO.fromdense(CLEAN),
    "CSR": sparse.CSR.fromdense(CLEAN),
    "CSC": sparse.CSC.fromdense(CLEAN),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_of_a_matrix_reads_alike(name, unchecked_leaks):
    given, x = FORMS[name], np.array([1.0, 10, 100])
    assert O.LeastSquares(given, CLEAN @ x + 1)(x) == 1.5
    if "rows" not in name:  # elsewhere these are pytrees
        np.testing.assert_array_equal(convert.as_point(given), CLEAN)
        np.testing.assert_array_equal(S.Box(given, given).project(0 * CLEAN), CLEAN)
        (data,) = convert.as_args((given,))
        np.testing.assert_array_equal(jnp.asarray(convert.as_dense(data, "args")), CLEAN)


def test_data_keeps_indices_and_masks():
    frame = pd.DataFrame({"i": [1, 0], "keep": [True, False]}).convert_dtypes()
    indices, keep, table = convert.as_args((frame["i"], frame["keep"], frame))
    assert (indices.dtype.kind, keep.dtype.kind, table.dtype.kind) == ("i", "b", "f")


def test_sparse_integers_are_not_wrapped_round():
    huge = scipy.sparse.csr_array(3_000_000_000 * np.eye(2, dtype=np.int64))
    np.testing.assert_allclose(fg.minimize(O.LeastSquares(huge, [3e9, 3e9]), np.zeros(2)).x, 1)
    for value, total in (np.int8(100), 200), (True, 1):
        twice = scipy.sparse.coo_array(([value, value], ([0, 0], [0, 0])))
        assert convert.as_args((twice,))[0].todense() == total


def line(x, y):
    return jnp.sum((x - y) ** 2)


PLAYERS = {"x_player": fg.players.omd(0.1), "y_player": fg.players.omd(0.1), "rounds": 1}
ENTRANCES = {
    "b": lambda v: O.LeastSquares(np.eye(2), v),
    "c": lambda v: O.Quadratic(np.eye(2), v),
    "weights": lambda v: O.Huber(np.eye(2), [1, 2], weights=v),
    "data": lambda v: O.FiniteSum(line, v),
    "upper": lambda v: S.Box(0, v),
    "weight": lambda v: P.L1(v),
    "x0": lambda v: fg.minimize(jnp.sum, v),
    "args": lambda v: fg.minimize(line, np.zeros(2), (v,)),
    "args ": lambda v: fg.play(line, np.zeros(2), (v,), method=fg.methods.auto(), rounds=1),
    "args  ": lambda v: fg.batch(jnp.sum)(v),
    "args   ": lambda v: fg.saddle.play(lambda x, y, v: x * y, 0.0, 0.0, (v,), **PLAYERS),
    "data ": lambda v: fg.online.play(fg.players.omd(0.1), 0.0, v),
    "data  ": lambda v: fg.online.play(fg.players.omd(0.1), 0.0, v, loss=line),
}
FAULTS = {
    "masked.*`.filled": np.ma.masked_equal([1, -999], -999),
    "missing.*`.dropna": pd.Series([True, None], dtype="boolean"),
    "numbers.*Encode": pd.Series(["a", "b"]),
    "numbers.*datetime": pd.Series(pd.to_datetime(["2020-01-01", "2020-01-02"])),
    r"numbers.*\['kind'\].*get_dummies": pd.DataFrame({"size": [1, 2], "kind": ["a", "b"]}),
    "1e.39.*overflows.*Rescale": np.array([1, 1e39]),
    "1e-50.*underflows.*Rescale": np.array([0, 1e-50]),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_what_cannot_be_kept_is_named_everywhere(fault):
    for name, call in ENTRANCES.items():
        with pytest.raises(
            (ValueError, TypeError, UserWarning), match=f"`{name.strip()}`.*{fault}"
        ):
            call(FAULTS[fault])


@pytest.mark.parametrize("form", [np.array, jnp.array, scipy.sparse.csr_array])
def test_nan_in_a_matrix_is_named_at_the_users_line(form):
    with pytest.warns(UserWarning, match=r"`A` has NaN.*Drop") as caught:
        O.LeastSquares(form(np.array([[1, np.nan]])), [1])
    assert caught[0].filename == __file__


def test_narrowing_is_seen_only_without_64_bits():
    f = O.LeastSquares(CLEAN, CLEAN[0])
    assert checks.was_narrowed(f) and not checks.was_narrowed(
        (CLEAN.astype("f"), np.arange(2), 1.0)
    )
    assert checks.was_narrowed(MIXED) and checks.was_narrowed(FORMS["SciPy lil"])
    with jax.enable_x64():
        assert not checks.was_narrowed(f)


def test_an_array_that_jax_has_seen_is_read_as_it_is_now():
    array = np.ones(2)
    held = jax.make_jaxpr(lambda x: x * array)(1.0)
    array += 4
    assert held.consts and jnp.asarray(convert.as_args((array,))[0]).tolist() == [5, 5]


def test_labels_that_disagree_get_a_warning_and_are_read_by_position():
    Q = pd.DataFrame(np.eye(3), index=list("abc"), columns=list("abc"))
    turned = pd.Series([1.0, 2, 3], index=list("cba"))
    with pytest.warns(UserWarning, match="labels of `Q` and `c`.*by position"):
        np.testing.assert_array_equal(O.Quadratic(Q, turned).c, [1, 2, 3])
    f, settings = O.Quadratic(Q, Q["a"]), {"method": fg.methods.auto(), "rounds": 1}
    calls = {
        "rows and columns of `Q`": lambda: O.Quadratic(Q.iloc[::-1], np.ones(3)),
        "`A` and `b`": lambda: S.Affine(Q, turned),
        "`weights` and `b`|`A` and `weights`": lambda: O.Huber(Q, Q["a"], weights=turned),
        r"`args\[0\]` and `args\[1\]`": lambda: convert.as_args((Q, turned)),
        "`fun.Q` and `x0`": lambda: fg.minimize(f, turned),
        "`fun.Q` and `constraint.upper`": lambda: fg.play(
            f, np.ones(3), constraint=S.Box(0, turned), **settings
        ),
    }
    for message, call in calls.items():
        with pytest.raises(UserWarning, match=message):
            call()
    O.LeastSquares(pd.DataFrame(CLEAN, index=[0, 2, 5]), pd.Series([1, 2, 3]))  # filtered rows


def test_a_flax_module_with_a_warm_start():
    def loss(model):
        return jnp.sum((model(jnp.array(CLEAN[:, :2])) - 1) ** 2)

    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    cold = fg.minimize(loss, model)
    warm = fg.minimize(loss, model, warm_start=cold)
    assert warm.rounds <= cold.rounds and loss(warm.x) < 1e-6 and type(warm.x) is nnx.Linear
    with pytest.raises(ValueError, match="`warm_start.x` must have the shapes"):
        checks.like(model, nnx.Linear(3, 1, rngs=nnx.Rngs(0)), "warm_start.x")


@pytest.mark.parametrize("tile", [None, 2])
@pytest.mark.parametrize("kind", [sparse.BCOO, sparse.BCSR])
@pytest.mark.slow
def test_a_batch_of_sparse_matrices_maps_as_under_vmap(kind, tile):
    stack = np.stack([CLEAN, CLEAN.T, 2 * CLEAN])
    matrices, shared = kind.fromdense(stack, n_batch=1), sparse.BCOO.fromdense(CLEAN)

    def member(A, B):
        return O.LeastSquares(A, jnp.zeros(3))(B @ jnp.ones(3)), A

    values, same = fg.batch(member, (0, None), tile=tile)(matrices, shared)
    np.testing.assert_allclose(values, ((stack @ CLEAN.sum(1)) ** 2).sum(1) / 2)
    np.testing.assert_array_equal(same.todense(), stack)
    with pytest.raises(ValueError, match="`in_axes`.*n_batch=1"):
        fg.batch(lambda A: A.shape[0])(shared)


def test_a_complex_image():
    signal = np.array([1.0, -2, 0.5, 3])

    def loss(z):
        return jnp.sum(abs(z - np.fft.fft(signal)) ** 2 * np.arange(1, 5))

    f = O.Composed(loss, jnp.fft.fft)
    np.testing.assert_allclose(fg.minimize(f, np.zeros(4)).x, signal, atol=1e-3)
    x = jnp.ones(4)
    for bound in f.bind(x, ()), O.Composed(loss, np.fft.fft(np.eye(4))).bind(x, ()):
        found = bound.evaluate(bound.locate(x))
        chex.assert_trees_all_close(found, jax.value_and_grad(f)(x), rtol=1e-5, atol=1e-4)


def test_objectives_follow_the_users_own_precision():
    f = O.LeastSquares(CLEAN, CLEAN[0])
    assert "dot_general" in lowered(jax.grad(f), np.ones(3))
    with jax.default_matmul_precision("high"):
        text = jax.jit(jax.grad(f)).lower(np.ones(3)).as_text()
    assert all("[HIGH, HIGH]" in line for line in re.findall("dot_general.*", text))


def test_too_many_rounds_are_refused_by_name():
    with pytest.raises(ValueError, match="`rounds` must be at most"):
        fg.play(jnp.sum, 0.0, method=fg.methods.auto(), rounds=10**10)
    with pytest.raises(ValueError, match="`rounds` must be at most"):
        fg.saddle.play(jnp.multiply, 0.0, 0.0, **(PLAYERS | {"rounds": 10**10}))


def test_arithmetic_on_terms_names_the_cure():
    with pytest.raises(TypeError, match=r"penalty=\[first, second\]"):
        P.L1(1.0) + P.L1(2.0)
    with pytest.raises(TypeError, match="own weight"):
        2 * P.L1(1.0)
    with pytest.raises(TypeError, match=r"constraint=\[first, second\]"):
        S.Simplex() & S.Box(0, 1)


def test_debug_nans_in_a_batch_of_many_tiles_names_the_cure():
    with jax.debug_nans(True):
        np.testing.assert_allclose(fg.batch(jnp.log, tile=1)(np.ones(3)), 0)
        with pytest.raises(FloatingPointError, match="`fn` gave nan.*`jax_debug_nans`.*alone"):
            fg.batch(jnp.log, tile=1)(np.array([1.0, -1, 1]))


class Distance(O.Objective):
    target: jax.Array

    def __call__(self, x):
        return jnp.sum((x - self.target) ** 2) / 2


@pytest.mark.slow
def test_a_subclass_of_objective_in_every_driver():
    def solve(target):
        return fg.minimize(Distance(target), jnp.zeros(2), constraint=S.NonNegative()).x

    target = jnp.array([1.0, -2.0])
    slopes = fg.batch(lambda t: (jax.jacfwd(solve)(t), jax.jacrev(solve)(t), solve(t)))(
        target[None]
    )
    chex.assert_trees_all_close(slopes, (*[np.diag([1.0, 0])[None]] * 2, np.eye(1, 2)), atol=1e-4)
    run = fg.play(Distance([1, -2]), np.zeros(2), method=fg.methods.nesterov(1.0), rounds=900)
    np.testing.assert_allclose(run.x, target, atol=1e-3)


def test_a_subclass_is_converted_traced_anew_and_asked_for_its_abilities():
    class Scaled(Distance):
        scale, lower_bound = 1.0, 0.0

        def __call__(self, x, shift):
            return self.scale * super().__call__(x) + shift

        def hessian_diagonal(self, x):
            return jnp.ones_like(self.target)

    f, x = Scaled(MIXED), jnp.zeros((3, 3))
    first, Scaled.scale = f.bind(x, (1.0,)), 5.0
    assert (first(x), f.bind(x, (1.0,))(x)) == (9, 41)
    assert first.lower_bound == 0 and first.hessian_diagonal(x).shape == (3, 3)
    with pytest.raises(TypeError, match="takes no `args`"):
        Distance(CLEAN).bind(x, (1.0,))
    with pytest.raises(ValueError, match="`target` has masked"):
        Distance(FAULTS["masked.*`.filled"])
