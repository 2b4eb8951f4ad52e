"""`backward_smoothing`, against closed forms and Newton's method on a written-out barrier."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import fgjax as fg
from fgjax import penalties as P  # noqa: N812
from fgjax import sets as S  # noqa: N812

MU = 0.05
RNG = np.random.default_rng(0)
G, COSTS = RNG.normal(size=(4, 3)), np.array([1.0, -0.3, 0.4])


def logs(*slacks):
    return MU * sum(jnp.sum(jnp.log(slack)) for slack in slacks)


def central_jacobian(barrier, start, theta, equations=None):
    """The Jacobian in theta of the minimiser of `barrier(v, theta)` with `equations` = 0."""
    equations = equations or (lambda v, theta: jnp.zeros(0))
    with jax.enable_x64():
        v, theta = np.asarray(start, float), np.asarray(theta, float)
        rows = np.asarray(jax.jacobian(equations)(v, theta))
        basis = scipy.linalg.null_space(rows) if len(rows) else np.eye(len(v))
        local = jax.jit(lambda v: [f(v, theta) for f in (barrier, jax.grad(barrier), hessian)])
        hessian = jax.hessian(barrier)
        for _ in range(60):
            value, g, H = map(np.asarray, local(v))
            step = -basis @ np.linalg.solve(basis.T @ H @ basis, basis.T @ g)
            assert np.isfinite(step).all() and np.isfinite(value)
            while not local(v + step)[0] <= value + 1e-13:
                step /= 2
            v = v + step
        both = np.r_[v, np.linalg.lstsq(rows.T, -g)[0]]

        def conditions(both, theta):
            def lagrangian(both):
                u, weights = both[: len(v)], both[len(v) :]
                return barrier(u, theta) + weights @ equations(u, theta)

            return jax.grad(lagrangian)(both)

        in_both, in_theta = jax.jit(jax.jacfwd(conditions, (0, 1)))(both, theta)
        return -np.linalg.solve(in_both, in_theta)[: len(v)]


def close(found, wanted, tol):
    np.testing.assert_allclose(found, wanted, rtol=0, atol=tol * np.abs(wanted).max())


def in_cube(costs, mu=MU, **options):
    cube = S.Box(-1, 1)
    return fg.minimize(
        lambda x: costs @ x, jnp.zeros(3), constraint=cube, backward_smoothing=mu, **options
    )


def cube_slopes(costs, mu):
    """c = −2μx/(1 − x²), solved for x and differentiated."""
    root = np.hypot(mu, costs)
    return -mu / (root * (mu + root))


def test_a_cube_keeps_its_vertex_and_has_the_closed_form():
    @jax.jit
    @jax.vmap
    def solved(costs, mu):
        def total(costs):
            solution = in_cube(costs, mu)
            return solution.x.sum(), solution

        return jax.grad(total, has_aux=True)(costs)

    mus = np.array([1e-4, 1e-2, 1, 100, -1], np.float32)
    slopes, solution = solved(jnp.tile(COSTS[None], (5, 1)), mus)
    assert (solution.x[:4] == -np.sign(COSTS)[None]).all()
    np.testing.assert_allclose(slopes[:4], cube_slopes(COSTS, mus[:4, None]), rtol=1e-4)
    assert solution.status[4] == fg.Status.INVALID_INPUT and jnp.isnan(slopes[4]).all()


# Each case is the arguments, the barrier problem, a point inside, and any equations.
# theta is the three costs and then two more numbers.
THETA = np.r_[COSTS, 1.2, 0.7]


def linear(x, t):
    return t[:3] @ x[:3]


def quadratic(x, t):
    return linear(x, t) + x[:3] @ x[:3] / 2


def curved(x, t):
    return linear(x, t) + jnp.sum(jnp.exp(3 * t[4] * x)) + jnp.sum(x**4)


def entropic(x, t):
    return linear(x, t) + t[4] * jnp.sum((x + 1e-3) * jnp.log(x + 1e-3))


def rows(t):
    return jnp.asarray(G).at[0, 1].mul(t[4])


def curves(x, t):
    return jnp.stack([t[4] * x @ x, jnp.sum(jnp.exp(4 * rows(t) @ x)) / 8])


def power_logs(x, alpha):
    slack = (x[0] ** alpha * x[1] ** (1 - alpha)) ** 2 - x[2] ** 2
    return logs(slack) + (1 - alpha) * logs(x[0]) + alpha * logs(x[1])


CASES = {
    "rows and an equation": (
        linear,
        lambda t: {"constraint": [S.Simplex(t[3]), S.Polyhedron(rows(t), upper=t[3])]},
        lambda x, t: linear(x, t) - logs(x, t[3] - rows(t) @ x),
        np.full(3, 0.4),
        lambda x, t: x.sum(keepdims=True) - t[3],
    ),
    "a curved f": (
        curved,
        lambda t: {"constraint": S.Box(-t[4], t[3])},
        lambda x, t: curved(x, t) - logs(x + t[4], t[3] - x),
        np.zeros(3),
        None,
    ),
    "an f with a domain": (
        entropic,
        lambda t: {"constraint": S.Simplex(t[3])},
        lambda x, t: entropic(x, t) - logs(x),
        np.full(3, 0.4),
        lambda x, t: x.sum(keepdims=True) - t[3],
    ),
    "a ball and a half-space": (
        linear,
        lambda t: {"constraint": [S.L2Ball(t[3]), S.Halfspace(rows(t)[0], t[4])]},
        lambda x, t: linear(x, t) - logs(t[3] ** 2 - x @ x, t[4] - rows(t)[0] @ x),
        np.zeros(3),
        None,
    ),
    "a power cone": (
        quadratic,
        lambda t: {"constraint": S.PowerCone(t[4])},
        lambda x, t: quadratic(x, t) - power_logs(x, t[4]),
        np.array([1.0, 1, 0]),
        None,
    ),
    "curved constraints": (
        linear,
        lambda t: {"constraint": S.Sublevel(lambda x: curves(x, t), t[3])},
        lambda x, t: linear(x, t) - logs(t[3] - curves(x, t)),
        np.zeros(3),
        None,
    ),
    "an elastic net": (
        linear,
        lambda t: {"penalty": P.ElasticNet(t[4], t[3])},
        lambda v, t: (
            linear(v, t)
            + t[3] * v[:3] @ v[:3] / 2
            + t[4] * v[3:].sum()
            - logs(v[3:] - v[:3], v[3:] + v[:3])
        ),
        np.r_[0, 0, 0, 1, 1, 1],
        None,
    ),
    "a norm of an image": (
        quadratic,
        lambda t: {"penalty": P.L2(t[3]).of(rows(t), 1.0)},
        lambda v, t: (
            quadratic(v, t)
            + t[3] * v[3]
            - logs(v[3], v[3] - jnp.sum((rows(t) @ v[:3] + 1) ** 2) / v[3])
        ),
        np.r_[0, 0, 0, 3],
        None,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_number_in_both_modes(name):
    f, terms, barrier, inside, equations = CASES[name]

    def solve(t):
        return fg.minimize(f, jnp.zeros(3), (t,), **terms(t), backward_smoothing=MU).x

    def both_modes(t):
        linear = jax.linearize(solve, t)[1]
        transpose = jax.linear_transpose(linear, t)
        return jax.vmap(linear)(jnp.eye(5)).T, jax.vmap(transpose)(jnp.eye(3))[0]

    wanted = central_jacobian(barrier, inside, THETA, equations)[:3]
    for found in jax.jit(both_modes)(jnp.asarray(THETA)):
        close(found, wanted, 2e-5)


@pytest.mark.slow
def test_second_derivatives_and_multipliers(x64):
    def solve(t):
        terms = [S.L2Ball(2.0).of(jnp.eye(3)), S.Polyhedron(rows(t), upper=t[3])]
        options = {"constraint": [*terms, S.Affine(jnp.ones(3), t[4])], "penalty": P.L1(t[4] / 4)}
        solution = fg.minimize(curved, jnp.zeros(3), (t,), **options, backward_smoothing=MU)
        return jnp.r_[solution.x, solution.multipliers.constraint[1]]

    weights, way = RNG.normal(size=7), RNG.normal(size=5)
    slopes = jax.grad(lambda t: weights @ solve(t))
    both = jax.jit(lambda t: jax.jvp(slopes, (t,), (way,)))
    differences = (both(THETA + 1e-5 * way)[0] - both(THETA - 1e-5 * way)[0]) / 2e-5
    close(both(THETA)[1], differences, 1e-6)


def grid(side):
    """The incidence matrix of a grid whose edges lead east and south, and one unit of flow."""
    nodes = np.arange(side * side).reshape(side, side)
    tails, heads = (
        np.r_[nodes[:, :-1].ravel(), nodes[:-1].ravel()],
        np.r_[nodes[:, 1:].ravel(), nodes[1:].ravel()],
    )
    return np.eye(side * side)[tails].T - np.eye(side * side)[heads].T, np.r_[
        1, [0] * (side**2 - 2), -1
    ]


@pytest.mark.slow
@pytest.mark.parametrize("route", ["dense", "sparse"])
def test_a_degenerate_lp_with_dependent_rows_and_with_no_interior(route):
    A, supply = grid(4)
    costs, weights = RNG.uniform(1, 2, (2, 24))

    @jax.jit
    def slopes(costs, supply, mu):
        def loss(costs):
            flows = [S.NonNegative(), S.Polyhedron(A, supply, supply)]
            options = {"constraint": flows, "backward_smoothing": mu, "route": route}
            return weights @ fg.minimize(lambda x: costs @ x, jnp.zeros(24), **options).x

        return jax.grad(loss)(costs)

    def wanted(edges, supply, mu):
        """By Newton's method on the dual, where x = μ/(c − Aᵀy)."""
        M, c, y = A[:, edges], costs[edges], np.zeros(16)
        for level in np.r_[np.geomspace(10, mu, 200), [mu] * 10]:
            x = level / (c - M.T @ y)
            y += np.linalg.lstsq(M * x**2 @ M.T / level, supply - M @ x, 1e-15)[0] / (
                1 + (level > 1)
            )
        basis, found = scipy.linalg.null_space(M), np.zeros(24)
        found[edges] = -basis @ np.linalg.solve(
            basis.T * (mu / x**2) @ basis, weights[edges] @ basis
        )
        return found

    for mu in 1e-5, 1e-3, 0.1, 10.0:
        close(
            slopes(costs, supply, mu),
            wanted(np.arange(24), supply, mu),
            1e-3 if mu < 1e-4 else 1e-4,
        )
    # A path to node 10 cannot use the edges beyond it, so they have no slack.
    early, heads = np.eye(16)[0] - np.eye(16)[10], A.argmin(axis=0)
    usable = np.flatnonzero((heads // 4 <= 2) & (heads % 4 <= 2))
    for mu in 1e-3, 0.1, 10.0:
        close(slopes(costs, early, mu), wanted(usable, early, mu), 1e-3)


def posed(f=jnp.sum, size=3, mu=MU, **options):
    return jax.eval_shape(lambda: fg.minimize(f, jnp.ones(size), backward_smoothing=mu, **options))


@pytest.mark.parametrize(
    "message, options",
    [
        ("`backward_smoothing` must be finite and above 0", {"mu": 0.0}),
        ("`backward_smoothing` must be one number", {"mu": [1.0, 2.0]}),
        ("the Entropy in `penalty` has none", {"penalty": P.Entropy(1.0)}),
        (r"LpBall in `constraint\[1\]` has none", {"constraint": [S.Box(0, 1), S.LpBall(3.0)]}),
        ("route", {"constraint": S.Box(0, 1), "route": "rounds"}),
        ("dense matrices", {"constraint": S.Box(0, 1), "size": 20_000}),
    ],
)
def test_what_cannot_be_smoothed_is_refused(message, options):
    with pytest.raises(ValueError, match=message):
        posed(**options)
