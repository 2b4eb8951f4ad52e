"""Complex variables and operators, against CVXPY, closed forms and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import fgjax as fg
from fgjax import objectives as O  # noqa: N812
from fgjax import penalties as P  # noqa: N812
from fgjax import sets as S  # noqa: N812

RNG = np.random.default_rng(0)


def normal(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


A, B, Y, M = normal(9, 6), normal(9), normal(6), normal(3, 2)
WEIGHTS, FOURIER = np.linspace(0, 2, 6), np.fft.fft(np.eye(6))
ZEROS = jnp.zeros(6, jnp.complex64)


def shrunk(z, level):
    return z * jnp.maximum(1 - level / abs(z), 0)


def best(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver="CLARABEL")


def singular(Z, p):
    """A norm of the singular values, through the real matrix that has each twice."""
    real = cp.bmat([[cp.real(Z), -cp.imag(Z)], [cp.imag(Z), cp.real(Z)]])
    return cp.normNuc(real) / 2 if p == 1 else cp.sigma_max(real)


def row_norms(Z):
    return cp.hstack([cp.norm(cp.abs(row)) for row in Z])


BALLS = {
    "L1Ball": (S.L1Ball(1.0, center=1j), lambda Z: cp.sum(cp.abs(Z - 1j))),
    "L2Ball": (S.L2Ball(1.0, center=M[::-1]), lambda Z: cp.norm(cp.abs(Z - M[::-1]), "fro")),
    "LpBall": (S.LpBall(np.inf, 1.0), lambda Z: cp.max(cp.abs(Z))),
    "GroupBall": (S.GroupBall(2, 1, 1.0), lambda Z: cp.sum(row_norms(Z))),
    "NuclearBall": (S.NuclearBall(1.0), lambda Z: singular(Z, 1)),
    "SchattenBall": (S.SchattenBall(np.inf, 1.0), lambda Z: singular(Z, np.inf)),
    "Rows": (
        S.Rows(S.L1Ball(np.array([1.0, 2, 0.5]), M[::-1])),
        lambda Z: cp.max(cp.sum(cp.abs(Z - M[::-1]), axis=1) / np.array([1.0, 2, 0.5])),
    ),
}
W = WEIGHTS.reshape(3, 2)
NORMS = {
    "L1": (P.L1(W), lambda Z: cp.sum(cp.multiply(W, cp.abs(Z)))),
    "SquaredL2": (P.SquaredL2(W), lambda Z: cp.sum(cp.multiply(W, cp.abs(Z) ** 2)) / 2),
    "ElasticNet": (P.ElasticNet(1, 2), lambda Z: cp.sum(cp.abs(Z) + cp.abs(Z) ** 2)),
    "L2": (P.L2(1.0), lambda Z: cp.norm(cp.abs(Z), "fro")),
    "LInf": (P.LInf(1.0), lambda Z: cp.max(cp.abs(Z))),
    "GroupLasso": (P.GroupLasso(1.5), lambda Z: 1.5 * cp.sum(row_norms(Z))),
    "Nuclear": (P.Nuclear(1.5), lambda Z: 1.5 * singular(Z, 1)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BALLS)
def test_a_ball_projects_and_responds_by_modulus(name):
    (ball, gauge), Z = BALLS[name], cp.Variable((3, 2), complex=True)
    nearest, vertex = jax.jit(lambda m: (ball.project(m), ball.lmo(m)))(M)
    best(cp.sum_squares(Z - M), [gauge(Z) <= 1])
    np.testing.assert_allclose(nearest, Z.value, atol=3e-4)
    least = best(cp.real(cp.sum(cp.multiply(M.conj(), Z))), [gauge(Z) <= 1])
    assert np.vdot(M, vertex).real == pytest.approx(least, abs=1e-4)
    pairs = [np.stack([z.real, z.imag], axis=-1) for z in (np.asarray(nearest), M)]
    slack = jax.jit(ball.on_pairs(jnp.asarray(M)).slack)(*pairs)
    assert slack.amount == pytest.approx(np.vdot(M, nearest).real - least, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", NORMS)
def test_a_penalty_takes_the_modulus(name):
    (penalty, model), Z = NORMS[name], cp.Variable((3, 2), complex=True)
    least = best(cp.sum_squares(Z - M) / 2 + model(Z))
    found, value = jax.jit(lambda m: (u := penalty.prox(m, 1.0), penalty.value(u)))(M)
    np.testing.assert_allclose(found, Z.value, atol=3e-4)
    assert value + np.sum(abs(found - M) ** 2) / 2 == pytest.approx(least, rel=1e-5)


def test_denoising_has_exact_zeros_and_jaxs_convention():
    def solved(y, weight):
        return fg.minimize(lambda z: jnp.sum(abs(z - y) ** 2) / 2, ZEROS, penalty=P.L1(weight)).x

    def outcome(function):
        # The first entry has no weight, so its residual is exactly 0.
        x, pull = jax.vjp(function, jnp.asarray(Y), jnp.asarray(WEIGHTS))
        return x, pull(jnp.asarray(A[0]))

    found, wanted = jax.jit(lambda: (outcome(solved), outcome(shrunk)))()
    assert found[0].dtype == jnp.complex64 and (wanted[0] == 0).any()
    np.testing.assert_array_equal(found[0] == 0, wanted[0] == 0)
    for pair in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(*pair, atol=1e-4)


def test_an_entry_at_zero_has_the_slope_of_its_side():
    def slope(function):
        return jax.jit(lambda: jax.jvp(function, (ZEROS,), (jnp.asarray(Y),))[1])()

    np.testing.assert_allclose(
        slope(lambda z: P.L1(WEIGHTS).prox(z, 1.0)), Y * (WEIGHTS == 0), 1e-6
    )
    np.testing.assert_allclose(slope(S.L1Ball(1.0).project), Y, 1e-6)


def fit(z):
    return jnp.sum(jnp.abs(A @ z - B) ** 2) / 2


def misfit(z):
    return cp.sum_squares(A @ z - B) / 2


SPARSE = scipy.sparse.csr_array(A * (abs(A) > 1))
# Each case is whether x is complex, f, the terms, and CVXPY's objective and constraints.
PROBLEMS = {
    "lasso": (
        True,
        O.LeastSquares(A, B),
        {"penalty": P.L1(3.0)},
        lambda z: (misfit(z) + 3 * cp.norm1(z), []),
    ),
    "weighted sparse rows and a real x": (
        False,
        O.LeastSquares(SPARSE, B, "mean", weights=np.arange(9.0)),
        {"constraint": S.Box(-0.1, 0.2)},
        lambda x: (np.arange(9) @ cp.abs(SPARSE @ x - B) ** 2 / 72, [x >= -0.1, x <= 0.2]),
    ),
    "the spectrum of a real x": (
        False,
        fit,
        {"constraint": S.NonNegative(), "penalty": P.L1(0.5).of(jnp.fft.fft)},
        lambda x: (misfit(x) + cp.norm1(FOURIER @ x) / 2, [x >= 0]),
    ),
    "basis pursuit": (
        True,
        lambda z: 0.0 * z.real.sum(),
        {"constraint": S.Affine(A[:3], B[:3]), "penalty": P.L1(1.0)},
        lambda z: (cp.norm1(z), [A[:3] @ z == B[:3]]),
    ),
    "a cone, a real image and a sparse operator": (
        True,
        fit,
        {
            "constraint": [
                S.SecondOrderCone().of(lambda z: (A[:2] @ z, z[0].real)),
                S.Box(0, 0.1).of(jnp.imag),
            ],
            "penalty": P.LInf(2.0).of(SPARSE, B),
        },
        lambda z: (
            misfit(z) + 2 * cp.max(cp.abs(SPARSE @ z + B)),
            [cp.norm(A[:2] @ z) <= cp.real(z[0]), cp.imag(z) >= 0, cp.imag(z) <= 0.1],
        ),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_against_cvxpy(name):
    is_complex, f, terms, model = PROBLEMS[name]
    z, x0 = cp.Variable(6, complex=is_complex), ZEROS if is_complex else ZEROS.real
    least, solution = best(*model(z)), fg.minimize(f, x0, **terms)
    assert solution.converged and solution.x.dtype == x0.dtype
    assert solution.value == pytest.approx(least, rel=1e-4)
    assert solution.value - solution.gap <= least * (1 + 1e-6)
    np.testing.assert_allclose(solution.x, z.value, atol=3e-3)
    if name == "lasso":
        assert solution.gap < 1e-3


@pytest.mark.slow
def test_multipliers_warm_starts_and_batches():
    def solve(radius, warm=None):
        f = lambda x: fit(x["z"]) + (x["t"] - 2) ** 2  # noqa: E731
        own = S.Product({"t": S.Box(0, 1), "z": None})
        spectrum = S.LpBall(np.inf, radius).of(lambda x: jnp.fft.fft(x["z"]), Y)
        return fg.minimize(f, {"t": 0.0, "z": ZEROS}, constraint=[own, spectrum], warm_start=warm)

    radii, both = jnp.array([0.5, 1.0]), fg.batch(solve)
    cold = both(radii, fg.batch(lambda r: fg.Solution.blank(solve, r))(radii))
    assert cold.converged.all() and (cold.x["t"] == 1).all() and cold.x["t"].dtype == jnp.float32
    for z, multiplier, radius in zip(
        cold.x["z"], cold.multipliers.constraint[1], radii, strict=True
    ):
        balance = A.conj().T @ (A @ np.asarray(z) - B) + FOURIER.conj().T @ np.asarray(multiplier)
        assert abs(balance).max() < 1e-2 < abs(multiplier).max()
        assert abs(np.fft.fft(z) + Y).max() == pytest.approx(float(radius), abs=1e-4)
    warm = both(radii, cold)
    assert warm.converged.all() and (warm.rounds < cold.rounds).all()


@pytest.mark.slow
def test_derivatives_in_every_number(x64):
    def solve(A, B, center, radius):
        ball = S.L1Ball(radius, center).of(A[:4])
        f = O.LeastSquares(A, B)
        return fg.minimize(f, jnp.zeros(6, complex), constraint=ball, penalty=P.L1(1.0)).x

    @jax.jit
    def both_modes(numbers, way, weights):
        x, linear = jax.linearize(solve, *numbers)
        return x, linear(*way), jax.linear_transpose(linear, *numbers)(weights)

    numbers, way = (A, B, Y[:4], 2.0), (normal(9, 6), normal(9), normal(4), 1.0)
    _, forward, reverse = both_modes(numbers, way, Y)
    ends = [
        both_modes(tuple(v + step * d for v, d in zip(numbers, way, strict=True)), way, Y)[0]
        for step in (1e-5, -1e-5)
    ]
    np.testing.assert_allclose(forward, (ends[0] - ends[1]) / 2e-5, atol=1e-4)
    pulled = sum(np.sum(g * d).real for g, d in zip(reverse, way, strict=True))
    assert pulled == pytest.approx(float(np.sum(Y * forward).real), rel=1e-8)


def test_a_users_own_functions_see_complex_numbers():
    lasso = P.Custom(lambda z, w: w * abs(z).sum(), lambda z, step, w: shrunk(z, step * w), (1.0,))
    np.testing.assert_allclose(lasso.prox(Y, 1.0), shrunk(Y, 1.0), atol=1e-6)
    line = S.Custom(lambda z: 1j * z.imag).on_pairs(ZEROS[:1])
    np.testing.assert_array_equal(line.project(jnp.ones((1, 2))), [[0, 1]])


def posed(f=fit, x0=ZEROS, **terms):
    return jax.eval_shape(lambda: fg.minimize(f, x0, **terms))


@pytest.mark.parametrize(
    "message, call",
    [
        ("`constraint`: Box has no meaning.*jnp.real", lambda: posed(constraint=S.Box(0, 1))),
        (r"`constraint\[1\]`: Simplex", lambda: posed(constraint=[S.L2Ball(), S.Simplex()])),
        ("Box has no", lambda: posed(x0=ZEROS.real, constraint=S.Box(0, 1).of(jnp.fft.fft))),
        ("Polyhedron has no", lambda: posed(constraint=S.Polyhedron(A.real, upper=1))),
        ("`penalty`: Hinge has no", lambda: posed(penalty=P.Hinge())),
        ("must be real", lambda: posed(constraint=S.SecondOrderCone())),
        ("`center` is complex", lambda: posed(x0=ZEROS.real, constraint=S.L2Ball(1, Y))),
        ("`weight` is complex", lambda: P.L1(1j)),
        ("`upper` is complex", lambda: S.Box(0, Y)),
        ("real scalar", lambda: posed(lambda z: z @ z)),
        ("Box has no", lambda: S.Box(0, 1).project(Y)),
        ("`x0` is complex", lambda: fg.play(fit, ZEROS, method=fg.methods.nesterov(1.0), rounds=1)),
    ],
)
def test_what_has_no_complex_meaning_is_refused(message, call):
    with pytest.raises(TypeError, match=message):
        call()
