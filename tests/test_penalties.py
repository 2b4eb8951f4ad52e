"""What the contract leaves out: pytrees, sizes, exact values and errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fgjax import penalties as P
from fgjax import sets
from fgjax.base.node import is_valid
from fgjax.base.vectors import ravel
from fgjax.penalties.joint import join

TREE = {
    "a": np.array([3.0, -0.5], jnp.bfloat16),
    "b": 2.0,
    "c": None,
    "d": np.zeros(0, np.float32),
    "e": [-4, 1],
}
FLAT = np.array([3.0, -0.5, 2.0, -4.0, 1.0], np.float32)


def by_leaf(a, b, e):
    return {"a": a, "b": b, "c": None, "d": np.zeros(0, int), "e": e}


@pytest.mark.parametrize(
    ("on_tree", "on_vector"),
    [
        (P.L1(by_leaf(1.0, 0, [2, 0.5])), P.L1([1, 1, 0, 2, 0.5])),
        (P.ElasticNet(by_leaf(1, 0, 1), 3.0), P.ElasticNet([1, 1, 0, 1, 1], 3.0)),
        (P.SquaredL2(1.0), None),
        (P.Entropy(0.0), None),
        (P.LInf(2.0), None),
        (P.TotalVariation([1, 0, 0.5, 1]), None),
        (P.GroupLasso(by_leaf(1, 0, [2, 0.5])), P.L1([1, 1, 0, 2, 0.5])),
        (
            P.GroupLasso(2.5, by_leaf([7, -3], 40, [7, -3])),
            P.GroupLasso(2.5, [[0, 3], [2], [1, 4]]),
        ),
    ],
    ids=lambda penalty: type(penalty).__name__,
)
def test_a_pytree_is_one_vector(on_tree, on_vector):
    on_vector = on_vector or on_tree

    @jax.jit
    def both():
        point = on_tree.prox(TREE, 1)
        flat = (ravel(point)[0], on_tree.value(TREE))
        return point, flat, (on_vector.prox(FLAT, 1), on_vector.value(FLAT))

    point, found, wanted = both()
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-6), found, wanted)
    assert (point["a"].dtype, point["b"].shape, point["c"]) == (jnp.bfloat16, (), None)


@pytest.mark.parametrize("kind", [P.L1, P.Entropy, P.LInf, P.GroupLasso, P.TotalVariation])
@pytest.mark.parametrize("x", [{}, np.zeros(0)], ids=["no-leaves", "no-entries"])
def test_nothing_to_penalise(kind, x):
    term = join(None, kind(1.0), x)
    point, value, slack = jax.jit(lambda: (term.prox(x, 1.0), term.value(x), term.slack(x, x)))()
    assert jax.tree.map(np.shape, point) == jax.tree.map(np.shape, x)
    assert (value, *slack) == (0, 1, 0)


@pytest.mark.parametrize(
    "penalty",
    [P.L1(9.0), P.ElasticNet(9.0, 1.0), P.LInf(99.0), P.GroupLasso(9.0), P.Nuclear(9.0)],
    ids=lambda penalty: type(penalty).__name__,
)
def test_thresholds_give_exact_zeros_and_no_slope(penalty):
    both = jax.jit(lambda x: jax.jvp(lambda x: penalty.prox(x, 1.0), (x,), (x + 1,)))
    for x in (np.zeros((3, 2), "f"), np.arange(6, dtype="f").reshape(3, 2) / 3):
        assert_array_equal(both(x), 0)


def test_groups_of_rows_and_of_any_size():
    x = np.array([[3e-20, 0], [3e20, 4e20], [0, 4e-20]], np.float32)
    point = jax.jit(P.GroupLasso([2.5e-20, 2.5e20], groups=[0, 1, 0]).prox)(x, 1.0)
    assert_allclose(point, x / 2, rtol=1e-6)


def test_total_variation_of_long_signals():
    n = 5_000
    i, noise = np.arange(n), np.random.default_rng(0).normal(size=n)
    zigzag = (-1.0) ** i * (1 + 5 * i / n)
    prox = jax.jit(P.TotalVariation(1.0).prox)
    for signal in (noise, zigzag, np.sin(i / 300) * np.exp(-i / n)):
        x = signal.astype(np.float32)
        with jax.enable_x64():
            exact = np.asarray(prox(x.astype(float), 1.0))
        dual, jumps = np.cumsum(x - exact), np.diff(exact)
        assert np.abs(dual).max() <= 1 + 1e-10
        assert abs(dual[-1]) < 1e-10
        assert np.abs(dual[:-1] * jumps + np.abs(jumps)).max() < 1e-10
        assert_allclose(prox(x, 1.0), exact, atol=2e-6)


def test_entropy_on_the_simplex_keeps_tiny_entries():
    weights = np.array([1e-3, 1, 1e3])
    x = np.outer(weights, np.linspace(0, -60, 50)).astype(np.float32)
    prox = jax.vmap(lambda x, w: join(sets.Simplex(), P.Entropy(w), x).prox(x, 1.0))
    points = np.asarray(jax.jit(prox)(x, weights), float)
    assert_allclose(points.sum(axis=1), 1, rtol=1e-6)
    assert points.min() < 1e-25
    # The multiplier is the same for all entries, and an error in it is a relative error in one.
    multipliers = (x - points) / weights[:, None] - np.log(points)
    assert np.ptp(multipliers, axis=1).max() < 3e-5


def test_entropy_responds_with_a_softmax():
    term = join(sets.Simplex(), P.Entropy(1.0), np.ones(2))
    point, jacobian = jax.jit(lambda c: (term.respond(-c), -jax.jacobian(term.respond)(-c)))(
        np.log([1.0, 3.0])
    )
    assert_allclose(point, [1 / 4, 3 / 4], rtol=1e-6)
    assert_allclose(jacobian[1, 1], 3 / 16, rtol=1e-6)


def test_custom_closes_over_differentiable_arrays():
    x = jnp.ones(2)

    def bound(w):
        ridge = P.Custom(lambda x: w * x @ x / 2, lambda x, step: x / (1 + step * w))
        return join(None, ridge, x)

    one, two = bound(jnp.array(1.0)), bound(jnp.array(2.0))
    assert jax.tree.structure(one) == jax.tree.structure(two)
    slopes = jax.jit(jax.grad(lambda term: term.prox(x, 1.0).sum()))(one)
    assert sum(jax.tree.leaves(slopes)) == -0.5
    assert not one.certifies
    assert one.slack(x, x) == (0, np.inf)


def test_traced_bad_values_are_flagged():
    valid = jax.jit(lambda w, k: is_valid((P.L1(w), P.GroupLasso([1, 1], k))))
    assert valid(1.0, np.array([0, 1]))
    assert not valid(np.nan, np.array([0, 1]))
    assert not valid(1.0, np.array([0, 2]))


def bind(penalty, shape=(3,)):
    return join(None, penalty, np.ones(shape))


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: P.L1(-1), ValueError, "L1: `weight` must be at least 0. Found -1"),
        (lambda: P.ElasticNet(1, np.nan), ValueError, "`l2` must be at least 0"),
        (lambda: P.Entropy(np.inf), ValueError, "`weight` must be finite"),
        (lambda: P.TotalVariation(-1), ValueError, "`weight` must be at least 0"),
        (lambda: P.Pinball(1.5), ValueError, "`quantile` must be from 0 to 1"),
        (lambda: P.SumLargest(0), ValueError, "`k` must be finite and above 0"),
        (lambda: P.LogDet(0), ValueError, "`weight` must be finite and above 0"),
        (lambda: bind(P.LogDet(1), (2, 3)), ValueError, "a square matrix"),
        (lambda: join(sets.Box(1, 2), P.L1(np.inf), 1.0), ValueError, "infinite weight forbids"),
        (lambda: P.LInf([1, 2]), ValueError, "`weight` must be one number"),
        (lambda: P.L1(1).prox([1], -1), ValueError, "`step` must be at least 0"),
        (lambda: P.Hinge().value(np.ones(2, complex)), TypeError, "no meaning for complex"),
        (lambda: bind(P.L1([1, 2])), ValueError, r"`weight` has shape \(2,\)"),
        (lambda: bind(P.ElasticNet({"w": 1}, 1)), ValueError, "`l1` has the structure"),
        (lambda: bind(P.Nuclear(1)), ValueError, "exactly one 2-D array"),
        (lambda: bind(P.TotalVariation(1), (3, 3)), ValueError, "one-dimensional"),
        (lambda: bind(P.TotalVariation([1, 1, 1])), ValueError, "each of the 2 differences"),
        (lambda: bind(P.GroupLasso(1, [0, 1])), ValueError, r"`groups` has the shape \(2,\)"),
        (lambda: P.GroupLasso(1, [[0, 1], [1, 2]]), ValueError, "cannot overlap"),
        (lambda: P.GroupLasso(1, [0.5, 1]), TypeError, "must hold integers"),
        (lambda: P.GroupLasso([1, 1], [0, 1, 2]), ValueError, "from 0 to 1"),
        (lambda: P.GroupLasso({"w": 1}, [0, 1]), ValueError, "a scalar or a vector"),
        (lambda: P.Custom(jnp.sum, 1.0), TypeError, "`prox` must be a function"),
        (lambda: bind(P.Custom(abs, lambda x, s: x)), ValueError, "`value` .* a scalar"),
        (lambda: bind(P.Custom(jnp.sum, lambda x, s: s)), ValueError, "`prox` returns the shape"),
        (lambda: P.Custom(abs, abs, dual_norm=abs, conjugate=abs), ValueError, "one of them"),
    ],
)
def test_mistakes_are_named(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()


def test_lowers_for_accelerators():
    x = np.ones((3, 1), np.float32)
    alone = [P.ElasticNet(1, 1), P.LInf(1), P.GroupLasso(1, [0, 1, 0]), P.Nuclear(1)]
    terms = [join(None, penalty, x) for penalty in (*alone, P.TotalVariation(1))]
    terms += [join(None, penalty, x) for penalty in (P.Pinball(0.3), P.L2(1), P.SumLargest(2))]
    terms.append(join(sets.Simplex(), P.Entropy(1), x))
    barrier = join(None, P.LogDet(1), x @ x.T)

    @jax.jit
    def program(x):
        pairs = [*((term, x) for term in terms), (barrier, jnp.outer(x, x))]
        return [(term.prox(y, 1.0), term.slack(y, y)) for term, y in pairs]

    assert "callback" not in jax.export.export(program, platforms=["cuda", "tpu"])(x).mlir_module()


def test_sum_largest_against_a_sort():
    rng = np.random.default_rng(0)
    both = jax.jit(lambda k, x, step: (P.SumLargest(k).value(x), P.SumLargest(k).prox(x, step)))
    for x in rng.normal(size=200), rng.integers(-2, 3, 200), 1e4 + rng.normal(size=200):
        x = x.astype(np.float32)
        for k in 0.5, 1.0, 20.0, 33.3, 200.0, 500.0:
            count = min(k, len(x))
            for step in 1e-6, 0.3, 1e3:
                value, point = both(k, x, step)
                assert_allclose(value, np.clip(k - np.arange(200), 0, 1) @ -np.sort(-x), 1e-5, 1e-4)
                low, high = float(x.min()) - 2 * step, float(x.max())
                for _ in range(100):
                    level = (low + high) / 2
                    falls = np.clip(x.astype(float) - level, 0, step)
                    low, high = (level, high) if falls.sum() > count * step else (low, level)
                assert_allclose(point, x - falls, rtol=1e-6, atol=2e-6 * max(step, 1))


def test_log_det_stays_inside_its_domain():
    term = join(sets.PSDCone(), P.LogDet(1.0), np.eye(2))
    assert term.value(-np.eye(2)) == term.value(np.ones((2, 2))) == np.inf
    inside = jax.jit(lambda x: [term.value(y) for y in (term.nearest(x), term.prox(x, 1e-9))])
    for x in np.zeros((2, 2)), -np.eye(2), 1e6 * np.ones((2, 2)), np.array([[0, 9.0], [1, 0]]):
        assert np.isfinite(inside(x)).all()
    assert_array_equal(term.nearest(np.array([[2.0, 1], [0, 2]])), [[2, 0.5], [0.5, 2]])
