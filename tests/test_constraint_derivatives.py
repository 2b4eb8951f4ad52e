"""Derivatives of x, the value and the multipliers in the data of coupled terms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import fgjax as fg

pytestmark = pytest.mark.usefixtures("unchecked_leaks")
S, P = fg.sets, fg.penalties
MODES = [pytest.param(jax.jacfwd, marks=pytest.mark.slow), jax.jacrev]


def assert_close(found, expected, tolerance):
    assert_allclose(found, expected, atol=tolerance * np.abs(expected).max(), equal_nan=False)


def differences(function, at, step):
    """The Jacobian by central differences, of a function that maps a batch of vectors."""
    at, steps = np.asarray(at), step * np.eye(len(at))
    ahead, behind = np.split(np.asarray(function(np.vstack([at + steps, at - steps]))), 2)
    return (ahead - behind).T / (2 * step)


# At the solution x₄ is 0, row 0 is at its upper bound, row 1 at its lower, and the rest are slack.
ACTIVE = np.array([[1.0, 2, 0, -1, 1], [0, 1, -2, 1, 3]])
X, MULTIPLIERS = np.array([1, 0.5, 2, 1.5, 0]), np.array([2.0, -1.0])


def programme(last_row=(1, 1, 1, 1, 1), last_limit=9.0):
    root = np.random.default_rng(0).normal(size=(8, 5))
    Q, A = root.T @ root, np.vstack([ACTIVE, [1, 0, 1, 0, 1], last_row])
    return {
        "Q": Q,
        "c": np.eye(5)[4] - Q @ X - MULTIPLIERS @ ACTIVE,
        "A": A,
        "lower": np.array([-9, A[1] @ X, -9, -9]),
        "upper": np.array([A[0] @ X, 9, 9, last_limit]),
        "floor": np.zeros(5),
    }


UNRAVEL = ravel_pytree(programme())[1]


def flat(data):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(data)])


def solved(vector):
    p = UNRAVEL(vector)
    limits = [S.Box(p["floor"], np.inf), S.Polyhedron(p["A"], p["lower"], p["upper"])]
    found = fg.minimize(lambda x: x @ p["Q"] @ x / 2 + p["c"] @ x, jnp.zeros(5), constraint=limits)
    return jnp.hstack([found.x, found.value, found.multipliers.constraint[1]])


def on_the_face(vector):
    """The same in NumPy, from the linear system of the two active rows and the active bound."""
    A, Q, c, floor, lower, upper = np.split(vector, [20, 45, 50, 55, 59])
    Q = (Q.reshape(5, 5) + Q.reshape(5, 5).T) / 2
    rows = np.vstack([A.reshape(4, 5)[:2], np.eye(5)[4]])
    system = np.block([[Q, rows.T], [rows, np.zeros((3, 3))]])
    both = np.linalg.solve(system, np.r_[-c, upper[0], lower[1], floor[4]])
    x = both[:5]
    return np.r_[x, x @ Q @ x / 2 + c @ x, both[5:7], 0, 0]


def expected_jacobian(data):
    return differences(lambda batch: list(map(on_the_face, batch)), flat(data), 1e-6)


@functools.cache
def jacobian(mode):
    return jax.jit(mode(solved))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.slow
def test_every_number_of_a_quadratic_programme(mode):
    found, expected = jacobian(mode)(flat(programme())), expected_jacobian(programme())
    for part in slice(0, 5), slice(5, 6), slice(6, 10):
        assert_close(found[part], expected[part], 1e-4)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    "weights", [(1, 0), (64, 0), (1, -1), (0, 0)], ids=["repeated", "scaled", "a sum", "zeros"]
)
def test_a_row_that_depends_on_the_active_ones(mode, weights):
    """The multipliers are not unique, but along changes that keep the dependence their sum is."""
    weights = np.array(weights, float)
    data = programme(weights @ ACTIVE, weights @ ACTIVE @ X)
    rng = np.random.default_rng(1)
    for _ in range(4):
        change = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), data)
        change["A"][3] = weights @ change["A"][:2]
        change["upper"][3] = weights @ [change["upper"][0], change["lower"][1]]
        found = np.asarray(jacobian(mode)(flat(data))) @ flat(change)
        expected = expected_jacobian(data) @ flat(change)
        assert_close(found[:5], expected[:5], 1e-3)
        assert_close(found[5], expected[5], 1e-3)
        assert_close(found[6:8] + found[9] * weights, expected[6:8], 1e-3)


@pytest.mark.parametrize("mode", MODES)
def test_an_infeasible_problem_has_no_derivative(mode):
    found = jacobian(mode)(flat(programme(last_limit=-1.0)))
    assert np.isnan(found).any(axis=1).all()


def sparse_rows(A):
    return sparse.BCOO((A.ravel(), np.argwhere(np.ones(A.shape))), shape=A.shape)


# Each takes a matrix, an offset and a positive number.
TERMS = {
    "a ball, and a cost of change": lambda A, b, t: {
        "constraint": [S.Simplex(), S.L2Ball(t).of(A, b / 4)],
        "penalty": P.L1(t / 4).of(lambda x: x[:4] - b**2 / 8),
    },
    "kinks": lambda A, b, t: {
        "penalty": [P.Hinge(t).of(sparse_rows(A), b), P.SumLargest(2, t).of(-A[::-1], b)]
    },
    "equations, and a norm": lambda A, b, t: {
        "constraint": S.Box(t, t).of(A[:2], b[:2]),
        "penalty": [P.L2(t).of(A[2:], b[2:]), P.L1(t / 2)],
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TERMS)
def test_every_matrix_offset_and_weight_of_other_terms(name, x64):
    rng = np.random.default_rng(2)
    at, unravel = ravel_pytree((rng.normal(size=(4, 5)), rng.normal(size=4), 0.75))
    target = rng.normal(size=5)

    def results(vector):
        terms = TERMS[name](*unravel(vector))
        found = fg.minimize(lambda x: jnp.cosh(x - target).sum(), jnp.zeros(5), **terms)
        return ravel_pytree((found.x, found.value, found.multipliers))[0]

    expected = differences(jax.jit(lambda batch: jax.lax.map(results, batch)), at, 1e-4)
    assert abs(expected[:5]).max() > 0.01 and abs(expected[6:]).max() > 0.01
    for mode in jax.jacfwd, jax.jacrev:
        assert_close(jax.jit(mode(results))(at), expected, 1e-4)
