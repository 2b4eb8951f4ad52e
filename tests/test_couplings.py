"""How lists of sets and penalties are divided, and the forms of a term that solvers ask for."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose, assert_array_equal

from fgjax import penalties as P
from fgjax import sets
from fgjax.base.node import is_valid
from fgjax.penalties.couplings import Multipliers, separate
from fgjax.penalties.joint import join

X = np.array([0.5, -2.0, 3.0], np.float32)
A = np.array([[1.0, 2.0, 0.0], [0.0, -1.0, 4.0]])
TREE = {"a": X[:2], "b": X[2]}


def only(constraint, x=X):
    (coupling,) = separate(constraint, None, x)[1].terms
    return coupling


@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist, scipy.sparse.csr_array])
def test_a_matrix_acts_on_a_vector_a_pytree_or_columns(form):
    ball = sets.L2Ball(1).of(form(A), offset=1)
    assert_allclose(only(ball)(X), A @ X + 1)
    assert_allclose(only(ball, TREE)(TREE), A @ X + 1)
    assert_allclose(only(ball, A.T)(A.T), A @ A.T + 1)
    assert isinstance(only(ball).matrix, sparse.BCOO) == (form is scipy.sparse.csr_array)
    assert only(ball).matrix.dtype == only(ball)(X).dtype == np.float32
    assert only(ball, TREE).matrix.shape == only(ball).matrix.shape


def test_operators_compose_and_are_differentiable():
    def image(A, held):
        ball = sets.L2Ball(1).of(A, [1, 2]).of(lambda x: jnp.append(x["a"], x["b"]) - held)
        return only(ball, TREE)(TREE)

    assert_allclose(image(A, 2.0), A @ (X - 2) + [1, 2])
    in_matrix, in_held = jax.grad(lambda *a: image(*a).sum(), (0, 1))(A, 2.0)
    assert_allclose(in_matrix, [X - 2, X - 2])
    assert_allclose(in_held, -A.sum())


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_polyhedron_may_have_no_rows(form):
    couplings = separate(sets.Polyhedron(form(np.zeros((0, 3))), upper=np.zeros(0)), None, X)[1]
    assert not couplings.terms and couplings.arranged([]).constraint.shape == (0,)


def test_the_first_plain_set_and_one_exact_penalty_are_kept():
    limits = [sets.Polyhedron(A, upper=1), sets.Simplex(), sets.Box(0, 0.5)]
    term, couplings = separate(limits, (P.L1(1), P.Entropy(1), P.LInf(1).of(A)), X)
    assert (type(term.constraint), type(term.penalty)) == (sets.Simplex, P.Entropy)
    facts = [(c.name, c.is_constraint, c.is_identity) for c in couplings.terms]
    assert facts == [
        ("constraint[0]", True, False),
        ("constraint[2]", True, True),
        ("penalty[0]", False, True),
        ("penalty[2]", False, False),
    ]
    assert couplings.arranged("abcd") == (["a", None, "b"], ("c", None, "d"))
    images = [coupling(X) for coupling in couplings.terms]
    jax.tree.map(assert_array_equal, list(couplings.listed(couplings.arranged(images))), images)
    for wrong in Multipliers(None, None), couplings.arranged([X] * 4):
        with pytest.raises(ValueError, match=r"no multiplier that fits `constraint\[0\]`"):
            couplings.listed(wrong)


def test_an_exact_pair_has_no_couplings():
    for pair in (None, None), ([], []), ([sets.Simplex()], [P.L1(1)]), (sets.Box(0, 1), None):
        term, couplings = separate(*pair, X)
        assert len(couplings) == 0
        assert jax.tree.structure(term) == jax.tree.structure(join(*pair, X))


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (lambda: sets.Polyhedron(A.T), r"`constraint\[1\]`: .* 2 columns.* 3 entries"),
        (lambda: sets.Polyhedron(A, upper=X), "`upper` has the shape .* 2 rows"),
        (lambda: sets.Polyhedron(A, 1, 0), "Polyhedron: `lower` must be at most `upper`"),
        (lambda: sets.Polyhedron(A * np.nan), "Polyhedron: `A` must be finite"),
        (lambda: sets.Box(0, X**2).of(A), r"`constraint\[1\]`: `upper` has shape"),
        (lambda: sets.Box(0, 1).of(A, X), r"`constraint\[1\]`: `offset` has shape"),
        (lambda: sets.Box(0, 1).of(jnp.abs), r"`constraint\[1\]`: `operator` must be affine"),
        (lambda: sets.Box(0, 1).of(lambda x: x - X * np.nan), r"\[1\]`: `operator` returns NaN"),
        (lambda: sets.Custom(lmo=jnp.sign), r"`constraint\[1\]`: .* needs a projection"),
    ],
)
def test_bad_terms_are_named(second, message):
    with pytest.raises(ValueError, match=message):
        separate([sets.Simplex(), second()], None, X)


def test_traced_faults_are_invalid():
    @jax.jit
    def valid(A, lower):
        return is_valid(separate(sets.Polyhedron(A, lower, 1.0), None, X))

    assert [valid(A, 0.0), valid(A, 2.0), valid(A * np.nan, 0.0)] == [True, False, False]


def test_join_points_to_minimize():
    for constraint in sets.Polyhedron(A), [sets.Simplex(), sets.Box(0, 1)]:
        with pytest.raises(ValueError, match=r"`fg\.minimize` takes any list"):
            join(constraint, None, X)


def test_each_entry_takes_its_own_step():
    term = join(sets.Box(-1, 5), P.ElasticNet(1, 1), X)
    assert_array_equal(term.prox_by_entry(X, np.array([1, 0, 0.25])), np.float32([0, -1, 2.2]))
    assert not join(sets.Simplex(), None, X).is_separable


@pytest.mark.parametrize(
    ("constraint", "penalty", "x"),
    [
        (sets.Simplex(2), P.L1([1, 0, 3]), X),
        (sets.CappedSimplex(2, 1.5), P.ElasticNet(1, 2), TREE),
        (sets.Halfspace(X, 1), P.SquaredL2(1), X),
        (sets.Affine(A, [1, 2]), None, TREE),
        (sets.Product({"a": sets.Simplex(), "b": sets.Box(0, 1)}), P.L1(0.5), TREE),
    ],
)
def test_a_split_has_the_same_prox(constraint, penalty, x):
    term = join(constraint, penalty, x)
    rest, rows, lower, upper = term.split(x)
    assert rest.is_separable
    form, u = rest.elastic(x), cp.Variable(3)
    l1, l2, low, high = (
        np.clip(np.full(3, absent if part is None else part), -99, 99)
        for part, absent in zip(form, (0, 0, -99, 99), strict=False)
    )
    rows, lower = np.asarray(rows), np.maximum(lower, -99)
    cost = l1 @ cp.abs(u) + l2 @ u**2 / 2 + cp.sum_squares(u - X) / 2
    limits = [u >= low, u <= high, rows @ u >= np.asarray(lower), rows @ u <= np.asarray(upper)]
    cp.Problem(cp.Minimize(cost), limits).solve(solver=cp.CLARABEL)
    assert_allclose(np.hstack(jax.tree.leaves(term.prox(x, 1.0))), u.value, atol=2e-4)


def test_absent_parts_of_an_elastic_form_are_none():
    assert join(sets.Simplex(2), P.L1(3), X).elastic(X) == (3, None, 0, None, 2)
    assert join(None, None, X).elastic(X) == (None,) * 5
    assert join(sets.L2Ball(), None, X).elastic(X) is None


def test_the_nearest_point_is_in_the_domain():
    assert_array_equal(join(sets.Box(-1, 1), P.Entropy(1), X).nearest(X), [0.5, 0, 1])
    norm = jnp.linalg.norm
    length = P.Custom(norm, lambda v, step: v * jnp.maximum(1 - step / norm(v), 0))
    assert_array_equal(join(None, length, X).nearest(0 * X), 0 * X)
    barrier = P.Custom(lambda x: -jnp.log(x).sum(), lambda v, s: (v + (v**2 + 4 * s) ** 0.5) / 2)
    assert (join(None, barrier, X).nearest(X) > 0).all()


def test_rows_split_into_one_sum_each():
    rest, rows, lower, upper = join(sets.Rows(sets.Simplex(2)), P.Entropy(1), A).split(A)
    assert_array_equal(rows, [[1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1]])
    assert_array_equal([lower, upper], 2)
    assert_array_equal(rest.nearest(A), np.maximum(A, 0))
    assert join(sets.Rows(sets.L2Ball()), None, A).split(A) is None


def test_a_product_of_boxes_is_one_box():
    boxes = sets.Product({"a": sets.Box([0, 1], 2), "b": None})
    form = join(boxes, P.L1(1), TREE).elastic(TREE)
    assert_array_equal([form.lower, form.upper], [[0, 1, -np.inf], [2, 2, np.inf]])
