"""A whole solve over every set and penalty, differentiated, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import fgjax as fg
from fgjax.penalties.base import Penalty
from fgjax.sets.base import ConvexSet
from tests.catalogue_penalties import PAIRS, PENALTIES
from tests.catalogue_sets import CASES

pytestmark = pytest.mark.usefixtures("unchecked_leaks")

STEP = 1e-5


def _one_of_each_class(cases, field, preferred):
    """Compilation is the whole cost, so other tests cover the variants of a projection or prox."""
    ordered = sorted(cases, key=lambda case: case.name in preferred)
    return {type(getattr(case, field)): case for case in ordered}.values()


_SETS = _one_of_each_class(CASES, "set", ("box", "lp_1.5", "group_2_1.5"))
_PENALTIES = _one_of_each_class(PENALTIES, "penalty", ("l1-by-entry", "elastic", "custom-norm"))
_PAIRS = [case for case in PAIRS if case.name in ("simplex+entropy", "l2-ball+elastic")]
PROBLEMS = [
    *(pytest.param(case.shape, case.set, None, id=f"set-{case.name}") for case in _SETS),
    *(
        pytest.param(case.shape, case.constraint, case.penalty, id=f"penalty-{case.name}")
        for case in (*_PENALTIES, *_PAIRS)
    ),
]


def test_no_set_or_penalty_is_left_out():
    covered = {type(part) for problem in PROBLEMS for part in problem.values[1:]}
    for module, base in ((fg.sets, ConvexSet), (fg.penalties, Penalty)):
        public = (getattr(module, name) for name in module.__all__)
        assert {kind for kind in public if issubclass(kind, base)} - {
            base,
            fg.sets.Polyhedron,
            fg.sets.Sublevel,  # in test_sublevel.py
        } <= covered


@pytest.mark.parametrize(("shape", "constraint", "penalty"), PROBLEMS)
@pytest.mark.slow
def test_derivatives_match_finite_differences(x64, shape, constraint, penalty):
    rng, size = np.random.default_rng(1), int(np.prod(shape))
    mixing = np.eye(size) + 0.5 * rng.normal(size=(size, size)) / size**0.5
    given = (mixing, 1.2 * rng.normal(size=size), constraint, penalty)
    leaves, structure = jax.tree.flatten(given)
    numbers = {i: np.asarray(x) for i, x in enumerate(leaves) if np.asarray(x).dtype.kind == "f"}

    def solve(numbers):
        A, b, constraint, penalty = structure.unflatten(
            numbers.get(i, x) for i, x in enumerate(leaves)
        )
        solution = fg.minimize(
            lambda x: jnp.sum((A @ x.ravel() - b) ** 2) / 2,
            np.ones(shape),
            constraint=constraint,
            penalty=penalty,
            tol=1e-12,
        )
        return solution.x, solution.value

    @jax.jit
    def with_gradient(numbers, cotangent):
        result, pull = jax.vjp(solve, numbers)
        return optax.tree.vdot(result, cotangent), pull(cotangent)[0]

    for cotangent in ((rng.normal(size=shape), 0.0), (np.zeros(shape), 1.0)):
        gradient = with_gradient(numbers, cotangent)[1]
        for i, x in numbers.items():
            way = np.where(np.isfinite(x), x, 0) * rng.uniform(0.5, 1.5, x.shape)
            up, down = (
                with_gradient(numbers | {i: np.asarray(x + h * way)}, cotangent)[0]
                for h in (STEP, -STEP)
            )
            slope = (float(up) - float(down)) / (2 * STEP)
            assert np.vdot(gradient[i], way) == pytest.approx(slope, rel=1e-5, abs=1e-6)
