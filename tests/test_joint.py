"""How `join` pairs a set with a penalty. The pairs' numbers are checked by the contract."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fgjax import penalties as P
from fgjax import sets
from fgjax.base.node import is_valid
from fgjax.penalties.joint import join

X = np.array([0.5, 0.5, 0.0], np.float32)
G = np.array([1.0, -2.0, 3.0], np.float32)


def test_neither():
    term = join(None, None, X)
    assert (term.has_prox, term.has_response, term.certifies) == (True, False, False)
    assert_array_equal(term.prox(G, 1e30), G)
    assert term.value(X) == 0
    assert (term.slack(X, G), term.slack(X, 0 * G)) == ((0, 0), (1, 0))
    with pytest.raises(ValueError, match="bounded constraint or a strongly convex penalty"):
        term.respond(G)


def test_a_set_alone():
    term = join(sets.Simplex(), None, X)
    results = jax.jit(lambda term: (term.prox(G, 0.0), term.respond(G), term.slack(X, G)))(term)
    assert_array_equal(results[:2], [[0, 0, 1], [0, 1, 0]])
    assert results[2] == (1, 1.5)


@pytest.mark.parametrize(
    ("constraint", "penalty", "facts"),
    [
        (sets.Simplex(), None, (True, True, True)),
        (sets.NonNegative(), None, (True, False, False)),
        (sets.Custom(lmo=lambda g: -jax.numpy.sign(g)), None, (False, True, True)),
        (None, P.SquaredL2(0), (True, False, False)),
        (None, P.LInf(0), (True, False, False)),
        (None, P.GroupLasso([1, 0, 1]), (True, False, False)),
        (None, P.ElasticNet([1, 0, 0], [0, 1, 1]), (True, False, True)),
        (sets.Box([-np.inf, 0, 0], 1), P.L1([1, 0, 0]), (True, False, True)),
        (sets.Box([-np.inf, 0, 0], 1), P.L1([0, 1, 1]), (True, False, False)),
        (sets.SecondOrderCone(), P.SquaredL2(0), (True, False, False)),
        (sets.NonNegative(), P.TotalVariation(1), (True, False, False)),
    ],
)
def test_facts_are_known_before_the_run(constraint, penalty, facts):
    for term in (
        join(constraint, penalty, X),
        jax.eval_shape(lambda x: join(constraint, penalty, x), X),
    ):
        assert (term.has_prox, term.has_response, term.certifies) == facts


def test_new_and_traced_weights_keep_the_structure():
    def make(weight):
        return join(sets.NonNegative(), P.ElasticNet(weight, weight), X)

    terms = (make(1.0), make(1e-9), jax.eval_shape(make, 1.0))
    assert len({jax.tree.structure(term) for term in terms}) == 1


@pytest.mark.parametrize(
    ("constraint", "penalty", "slack"),
    [
        (sets.Simplex(), P.SquaredL2, (1, 1.5)),
        (sets.Simplex(), P.Entropy, (1, 1.5)),
        (sets.Box(0, 1), P.Entropy, (1, 1.5)),
        (sets.Halfspace([1, 1, 1], 1), P.SquaredL2, (0, 0)),
        (None, P.Entropy, (0, 0)),
    ],
)
def test_a_traced_weight_of_zero_leaves_the_set(constraint, penalty, slack):
    @jax.jit
    def run(weight):
        term = join(constraint, penalty(weight), X)
        return term.slack(X, G), term.respond(G)

    found, response = run(0.0)
    assert found == slack
    if slack[0]:
        assert_array_equal(response, [0, 1, 0])


def test_a_product_is_joined_part_by_part():
    x = {"free": G[0], "pair": (G[:2], G[2]), "w": G}
    product = sets.Product({"free": None, "pair": sets.L1Ball(1.0), "w": sets.NonNegative()})
    term = join(product, P.L1({"free": 0.5, "pair": 1.0, "w": [2, 1, 1]}), x)
    assert (term.has_response, term.certifies) == (False, True)

    @jax.jit
    def run(term, pull):
        point = term.prox(x, 1.0)
        return point, term.slack(point, jax.tree.map(lambda p, x: pull * (p - x), point, x))

    point, slack = run(term, 1.0)
    assert_allclose(np.hstack(jax.tree.leaves(point)), [0.5, 0, 0, 1, 0, 0, 2])
    assert slack == (1, 0)
    assert run(term, 4.0)[1] == (0.25, 0)  # every part is measured at the common scale
    assert run(term, 0.0)[1] == (1, 3.25)

    smooth = join(product, P.SquaredL2(2.0), x)
    jax.tree.map(
        assert_allclose,
        *jax.jit(lambda: (smooth.respond(x), product.project(jax.tree.map(lambda g: -g / 2, x))))(),
    )


@pytest.mark.parametrize(
    ("constraint", "penalty"),
    [
        (sets.Simplex(), P.LInf(1)),
        (sets.Simplex(), P.SquaredL2([1, 2, 3])),
        (sets.Simplex(), P.Entropy([1, 2, 3])),
        (sets.L1Ball(1), P.L1([1, 2, 3])),
        (sets.L2Ball(1, center=X), P.L1(1)),
        (sets.Box(0, [1, 2, 3]), P.TotalVariation(1)),
        (sets.Box(0, 1), P.GroupLasso(1)),
        (sets.Custom(lmo=lambda g: -jax.numpy.sign(g)), P.SquaredL2(1)),
        (sets.NonNegative(), P.Custom(jax.numpy.sum, lambda x, step: x - step)),
    ],
)
def test_inexact_pairs_are_refused(constraint, penalty):
    names = f"{type(constraint).__name__} with the penalty {type(penalty).__name__}"
    with pytest.raises(ValueError, match=f"{names} has no exact joint step.*add it to `fun`"):
        join(constraint, penalty, X)


def test_a_box_outside_the_domain_is_refused():
    def make(upper):
        return join(sets.Box(-2, upper), P.Entropy(1), X)

    with pytest.raises(ValueError, match="Box with the penalty Entropy: `upper` must be at least"):
        make(-1.0)
    assert not jax.jit(lambda upper: is_valid(make(upper)))(-1.0)


@pytest.mark.parametrize(
    ("constraint", "penalty", "message"),
    [
        (P.L1(1), None, "`constraint` must be .* Found a L1. Pass it as `penalty`"),
        (None, sets.Simplex(), "`penalty` must be .* Pass it as `constraint`"),
        (sets.Simplex, None, r"Found the class Simplex. Call it: `Simplex\(...\)`"),
        (None, lambda x: x, "Found a function. Wrap it in `fg.penalties.Custom`"),
        ([np.zeros(2) <= 1], None, r"a comparison. .*Polyhedron\(A, upper=b\)"),
        ((0, 1), None, r"`constraint\[0\]` must be .* a flat list"),
    ],
)
def test_wrong_kinds_are_named(constraint, penalty, message):
    with pytest.raises(TypeError, match=message):
        join(constraint, penalty, X)
