"""A user's own sets, penalties and mirrors."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fgjax as fg
from fgjax.penalties.joint import join

TARGET = np.array([3.0, 4.0], np.float32)


class AtMost(fg.sets.ConvexSet):
    cap: float

    def project(self, x):
        return jnp.where(x < self.cap, x, self.cap)


class Cube(fg.sets.ConvexSet):
    side: float

    def lmo(self, g):
        return -self.side * jnp.sign(g)


class Length(fg.penalties.Penalty):
    weight: float

    def value(self, x):
        return self.weight * jnp.linalg.norm(x)

    def prox(self, x, step):  # 0/0 at x = 0 if the step is 0
        return x * jnp.maximum(1 - step * self.weight / jnp.linalg.norm(x), 0)


def distance(x):
    return jnp.sum((x - TARGET) ** 2) / 2


@pytest.mark.parametrize(
    ("settings", "points", "slopes"),
    [
        (lambda c: {"constraint": AtMost(c)}, [[1, 1], [3, 3.5]], [[1, 1], [0, 1]]),
        (lambda w: {"penalty": Length(w)}, [[2.4, 3.2], [0.9, 1.2]], [[-0.6, -0.8]] * 2),
    ],
    ids=["set", "penalty"],
)
@pytest.mark.slow
def test_a_subclass_is_solved_batched_and_differentiated(settings, points, slopes):
    def member(number):
        x, push = jax.linearize(
            lambda n: fg.minimize(distance, jnp.zeros(2), **settings(n)).x, number
        )
        return x, push(1.0), jax.linear_transpose(push, number)(jnp.ones(2))[0]

    x, forward, reverse = fg.batch(member)(jnp.array([1.0, 3.5]))
    assert_allclose(x, points, atol=1e-4)
    assert_allclose(forward, slopes, atol=1e-3)
    assert_allclose(reverse, np.sum(slopes, axis=1), atol=1e-3)


def test_an_oracle_alone_gives_a_response_and_a_gap():
    term = join(Cube(2), None, TARGET)
    assert not term.has_prox and not hasattr(Cube(2), "project")
    assert_array_equal(term.respond(TARGET), [-2, -2])
    assert term.slack(0 * TARGET, TARGET) == (1, 14)


def test_fields_are_converted():
    class Pinned(fg.sets.ConvexSet):
        places: jax.Array
        values: jax.Array

        def project(self, x):
            return x.at[self.places].set(self.values)

    assert_array_equal(Pinned([2, 0], pd.Series([7, 8.5])).project([1, 2, 3]), [8.5, 2, 7])
    assert jax.grad(lambda set_: set_.project(TARGET).sum())(AtMost(1)).cap == 2
    with pytest.raises(TypeError, match="Pinned: `places` holds text.*static"):
        Pinned("first", 0)


def test_a_prox_is_given_only_finite_steps_above_zero():
    class Echo(fg.penalties.Penalty):
        def value(self, x):
            return 0.0

        def prox(self, x, step):
            return jnp.full_like(x, step)

        def prox_by_entry(self, x, steps):
            return steps

    custom = fg.penalties.Custom(jnp.sum, lambda x, step: jnp.full_like(x, step))
    own, wrapped = join(None, Echo(), TARGET), join(None, custom, TARGET)
    steps = [term.prox(TARGET, step) for term in (own, wrapped) for step in (0.0, np.inf)]
    steps += [own.nearest(TARGET), own.prox_by_entry(TARGET, np.array([0, np.inf]))]
    assert (np.array(steps) > 0).all() and np.isfinite(steps).all()


def test_declared_structure_gives_exact_pairs():
    class Linear(fg.penalties.Penalty):
        def value(self, x):
            return x.sum()

        def prox(self, x, step):
            return x - step

        prox_by_entry = prox

    class Norm(Length):
        is_homogeneous = True

    assert_array_equal(join(fg.sets.Box(0, 2.5), Linear(), TARGET).prox(TARGET, 1.0), [2, 2.5])
    assert_allclose(join(fg.sets.L2Ball(2), Norm(1), TARGET).prox(TARGET, 1.0), [1.2, 1.6], 1e-6)
    with pytest.raises(ValueError, match="no exact joint step"):
        join(fg.sets.L2Ball(2), Length(1), TARGET)


def test_incomplete_or_wrong_subclasses_are_named():
    class Empty(fg.sets.ConvexSet):
        pass

    class Shrinks(fg.sets.ConvexSet):
        def project(self, x):
            return x[0]

    class Unsummed(fg.penalties.Penalty):
        def value(self, x):
            return x

    with pytest.raises(TypeError, match="Empty must define `project` or `lmo`"):
        join(Empty(), None, TARGET)
    with pytest.raises(ValueError, match="Shrinks: `project` must return the structure and shapes"):
        Shrinks().project(TARGET)
    with pytest.raises(ValueError, match="Unsummed: `value` must return a scalar"):
        Unsummed().value(TARGET)
    with pytest.raises(NotImplementedError, match="Unsummed must define `prox"):
        Unsummed().prox(TARGET, 1.0)


def test_a_mirror_of_a_few_lines_is_solved_and_differentiated():
    class Scaled(fg.mirrors.Mirror):
        factor: float

        def step(self, term, loss, centre, inverse_step):
            step = 1 / (self.factor * inverse_step)
            return term.prox(centre - step * loss, step)

    def solved(cap):
        method = fg.methods.nesterov(1.0, mirror=Scaled(2))
        return fg.minimize(distance, jnp.zeros(2), constraint=fg.sets.Box(0, cap), method=method).x

    assert_allclose(jax.jvp(solved, (3.5,), (1.0,)), [[3, 3.5], [0, 1]], atol=1e-3)


@pytest.mark.parametrize("library", ["flax.nnx", "equinox"])
def test_a_module_is_a_variable_like_any_other(library):
    modules = pytest.importorskip(library)
    if library == "equinox":
        x = modules.nn.Linear(2, 1, key=jax.random.key(0))
    else:
        x = modules.Linear(2, 1, rngs=modules.Rngs(0))
    x = jax.tree.map(jnp.ones_like, x)
    shrunk = fg.penalties.Custom(
        lambda x: sum(jnp.sum(v**2) for v in jax.tree.leaves(x)) / 2,
        lambda x, step: jax.tree.map(lambda v: v / (1 + step), x),
    )
    clipped = fg.sets.Custom(lambda x: jax.tree.map(lambda v: v.clip(max=0.5), x))
    hull = fg.sets.ConvexHull(jax.tree.map(lambda v: jnp.stack([0 * v, v / 2]), x))
    for pair in (
        (None, shrunk),
        (clipped, None),
        (hull, None),
        (fg.sets.Box(0, 1), fg.penalties.L1(0.5)),
    ):
        point = jax.jit(lambda term: term.prox(x, 1.0))(join(*pair, x))
        assert type(point) is type(x)
        assert_allclose(np.hstack([v.ravel() for v in jax.tree.leaves(point)]), 0.5, rtol=1e-6)


def test_a_subclass_checks_its_parameters_as_the_built_in_ones_do():
    class Above(fg.sets.ConvexSet):
        least: float

        def project(self, x):
            return jnp.maximum(x, self.least)

        def conditions(self):
            yield self.least > 0, "`least` must be positive."

    with pytest.raises(ValueError, match="Above: `least` must be positive"):
        Above(-1.0)

    def status(least):
        method = fg.methods.nesterov(2.0)
        return fg.minimize(lambda x: x @ x, jnp.ones(2), constraint=Above(least), method=method)

    found = jax.vmap(status)(jnp.array([1.0, -1.0])).status
    assert found.tolist() == [fg.Status.CONVERGED, fg.Status.INVALID_INPUT]


def test_a_subclass_with_its_own_projection_loses_the_inherited_shortcuts():
    class PositivePart(fg.sets.L1Ball):
        def project(self, x):
            return super().project(jnp.maximum(x, 0))

        def lmo(self, g):
            return jnp.maximum(super().lmo(jnp.minimum(g, 0)), 0)

    def distance(x):
        return jnp.sum((x - jnp.array([0.9, -2.0, 0.5])) ** 2)

    found = fg.minimize(distance, jnp.zeros(3), constraint=PositivePart(1.0))
    assert_allclose(found.x, [0.7, 0, 0.3], atol=1e-4)


class Ridge(fg.objectives.LeastSquares):
    def __call__(self, x):
        return super().__call__(x) + jnp.sum(x**2) / 2


class Reversed(fg.objectives.LeastSquares):
    def image(self, x):
        return super().image(x[::-1])


@pytest.mark.parametrize(("model", "expected"), [(Ridge, TARGET / 2), (Reversed, TARGET[::-1])])
def test_a_model_whose_function_is_changed_loses_its_shortcuts(model, expected):
    found = fg.minimize(model(np.eye(2), TARGET, reduction="sum"), np.zeros(2))
    assert_allclose(found.x, expected, rtol=1e-4)
