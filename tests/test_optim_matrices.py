"""The matrix optimizers: against NumPy, on any tree, and with awkward gradients."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx
from optax.contrib import MuonDimensionNumbers as Axes

from fgjax import optim
from fgjax.optim.orthogonal import QUINTICS, orthogonalised

OPTIMIZERS = {"muon": optim.accelerated_muon, "shampoo": optim.accelerated_shampoo}
both = pytest.mark.parametrize("name", OPTIMIZERS)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def trained(optimizer, params, gradient, steps):
    def step(carry, count):
        params, state = carry
        updates, state = optimizer.update(gradient(params, count), state, params)
        return (optax.apply_updates(params, updates), state), None

    (params, state), _ = jax.lax.scan(step, (params, optimizer.init(params)), jnp.arange(steps))
    return optim.eval_params(state, params), state


def evened(x):
    """For a tall matrix: the columns, and then the rows."""
    for axis in 0, 1:
        x = x / np.sqrt(np.mean(x**2, axis, keepdims=True) + 0.03 * np.mean(x**2))
    return x


def newton_schulz(x):
    u, values, vt = np.linalg.svd(x, full_matrices=False)
    values, least = values / np.linalg.norm(values, 8), sum(values**2) ** 2 / sum(values**4)
    for a, b, c in QUINTICS:
        values = a * values + b * values**3 + c * values**5
    values *= (np.clip(values @ values, least, len(values)) / (values @ values)) ** 0.5
    return u * values @ vt


def halves(momentum):
    """7 rows in blocks of 4, so the second is padded."""
    return np.split(np.pad(momentum / np.linalg.norm(momentum), ((0, 1), (0, 0))), 2)


def is_due(t):
    return t <= 10 or t % (5 if t <= 50 else 25) == 0


def damped(values):
    return values / values.mean() + 0.03


def muon(momentum, memory, t):
    return newton_schulz(evened(momentum)) * 7**0.5


def shampoo(momentum, memory, t):
    def inverse_root(factor):
        values, vectors = np.linalg.eigh(factor)
        return vectors / np.sqrt(damped(values)) @ vectors.T

    result = []
    for block, n in enumerate(halves(momentum)):
        L, R, left, right = memory.get(block, (0, 0, np.eye(4), np.eye(3)))
        result.append(left @ n @ right)
        if is_due(t) or t % 2 == 0:
            L, R = 0.95 * L + n @ right @ right @ n.T, 0.95 * R + n.T @ left @ left @ n
        if is_due(t):
            left, right = inverse_root(L), inverse_root(R)
        memory[block] = L, R, left, right
    result = evened(np.vstack(result)[:7])
    return result / np.sqrt(np.mean(result**2))


@pytest.mark.parametrize(("direction", "options"), [(muon, {}), (shampoo, {"block_size": 4})])
def test_follows_its_documented_update(direction, options, x64):
    steps = 80
    start, noise = normal(8, 3), normal(steps, 8, 3, seed=1)  # a matrix, and a last row of biases
    gain = np.linalg.norm(start[:7]) / 7**0.5
    x, w, total, momentum, mean, square, memory = start, start, 0, 0, 0, 0, {}
    for t in range(1, steps + 1):
        g = w + 0.4 * (x - w) + noise[t - 1]
        momentum = 0.8 * momentum + g[:7]
        mean, square = 0.3 * mean + 0.7 * g[7], 0.99 * square + 0.01 * g[7] ** 2
        matrix = 0.2 * gain * direction(g[:7] + 0.8 * momentum, memory, t) + 0.1 * x[:7]
        adam = 1.5 * mean / (1 - 0.3**t) / np.sqrt(square / (1 - 0.99**t))
        rate = 0.05 * min(t / 20, 1) * (1 + (t - 1) / 100) ** -0.5
        x, total = x - rate * np.vstack([matrix, adam]), total + t**3
        w = w + t**3 / total * (x - w)

    def gradient(params, count):
        error = jnp.asarray(noise)[count]
        return params[0] + error[:7], params[1] + error[7]

    make = OPTIMIZERS[direction.__name__]
    optimizer = make(0.05, weight_decay=0.1, mask=(True, False), **options)
    found, _ = jax.jit(lambda: trained(optimizer, (start[:7], start[7]), gradient, steps))()
    np.testing.assert_allclose(np.vstack(found), w, atol=1e-7)


def test_the_iterations_bring_singular_values_to_their_stated_range():
    values = np.r_[1, np.linspace(0.015, 1.03, 1000)]
    for a, b, c in QUINTICS:
        values = a * values + b * values**3 + c * values**5
    assert abs(values - 1).max() < 0.64 and values[0] == pytest.approx(1, abs=1e-3)
    matrices = [normal(*shape) * np.geomspace(1, 1e-4, shape[1]) for shape in ((9, 8), (8, 40))]
    found = jax.jit(lambda: [orthogonalised(jnp.float32(x)) for x in matrices])()
    chex.assert_trees_all_close(found, [newton_schulz(x) for x in matrices], atol=1e-4)


@pytest.mark.parametrize("rows", [1, 2, 3, 4, 6, 12])
def test_an_orthogonal_matrix_is_left_as_it_is(rows):
    matrix = np.linalg.qr(normal(12, rows))[0]
    np.testing.assert_allclose(orthogonalised(jnp.float32(3 * matrix)), matrix, atol=1e-4)


@both
def test_bfloat16_state_is_smaller_and_trains_alike(name):
    short = {"mu_dtype": jnp.bfloat16}
    short |= {} if name == "muon" else {"root_dtype": "bfloat16"}
    params, noise = {"w": jnp.float32(normal(6, 6)), "b": jnp.ones(6)}, normal(60, 6, 6, seed=1)

    def gradient(params, count):
        error = jnp.float32(noise)[count]
        return {"w": params["w"] + error, "b": params["b"] + error[0]}

    def run(**options):
        return jax.jit(lambda: trained(OPTIMIZERS[name](0.05, **options), params, gradient, 60))()

    (wide, _), (found, state) = run(), run(**short)
    halved = sum(x.size for x in jax.tree.leaves(state) if x.dtype == jnp.bfloat16)
    assert halved == 42 + (0 if name == "muon" else 2 * 36)
    way = np.linalg.norm(wide["w"] - params["w"])
    assert 0 < np.linalg.norm(found["w"] - wide["w"]) < 0.05 * way
    np.testing.assert_allclose(found["b"], wide["b"], atol=0.01)


@pytest.mark.parametrize(
    ("shape", "rows", "columns"),
    [
        ((64, 4, 16), (0,), (1, 2)),  # a query
        ((4, 16, 64), (0, 1), (2,)),  # attention's output
        ((4, 64, 16), (1,), (0, 2)),  # a query with its heads first
        ((64, 3, 4, 16), (0,), (1, 2, 3)),  # query, key and value in one
        ((3, 3, 64, 32), (0, 1, 2), (3,)),  # a convolution as in Flax
        ((3, 3, 3, 32), (0, 1, 2), (3,)),
        ((32, 16, 3, 3), (0,), (1, 2, 3)),  # and as in Equinox
        ((5, 32, 32), (0, 1), (2,)),
        ((5, 5, 6, 16), (0, 1, 2), (3,)),  # wide windows on few channels
        ((8, 8, 4, 32), (0, 1, 2), (3,)),
        ((9, 9, 3, 2), (0, 1, 2), (3,)),
        ((1, 7, 8, 8), (0, 1, 2), (3,)),
        ((3, 3, 3, 4, 8), (0, 1, 2, 3), (4,)),
        ((6, 64, 4, 16), (0, 1), (2, 3)),  # stacked queries
    ],
)
def test_axes_are_grouped_into_inputs_and_outputs(shape, rows, columns):
    assert optim.matrix_axes(np.zeros(shape)) == Axes(rows, columns)


def axes_of(name, shape):
    tree = np.zeros(shape)
    for key in reversed(name.split("/")):
        tree = {key: tree}
    return jax.tree.leaves(optim.matrix_axes(tree), lambda node: isinstance(node, Axes))


def is_matrix(name):
    return bool(axes_of(name, (8, 8)))


@pytest.mark.parametrize(
    ("name", "shape", "rows"),
    [
        ("Conv_0/kernel", (31, 4, 8), 2),
        ("Conv_0/kernel", (4, 64, 16), 2),
        ("conv1/kernel/value", (11, 41, 2, 8), 3),
        ("stem/kernel", (7, 7, 3, 3), 3),
        ("conv2_d/w", (5, 5, 1, 1), 3),
        ("layers/3/weight", (16, 6, 5, 5), 1),
        ("conv/weight", (8, 4, 31), 1),
        ("key/kernel", (2, 64, 8, 8), 2),
    ],
)
def test_names_tell_where_a_convolution_has_its_outputs(name, shape, rows):
    axes = tuple(range(len(shape)))
    assert axes_of(name, shape) == [Axes(axes[:rows], axes[rows:])]


@pytest.mark.parametrize(("shape", "block_size"), [((5, 5, 6, 16), None), ((4, 4, 2, 8), 16)])
def test_a_kernel_trains_as_the_matrix_of_its_outputs(shape, block_size, x64):
    """The second kernel's factors fit its arrays only with smaller blocks."""
    start, noise = normal(*shape), jnp.asarray(normal(16, *shape, seed=1))

    def run(params, block_size):
        optimizer = optim.accelerated_shampoo(0.05, block_size=block_size)
        return trained(optimizer, params, lambda x, t: x + noise[t].reshape(x.shape), 16)[0]

    flat = run(start.reshape(-1, shape[-1]), block_size)
    np.testing.assert_allclose(run(start, None).reshape(flat.shape), flat, atol=1e-9)


class Attention(NamedTuple):
    query: Any
    key: Any
    value: Any


@pytest.mark.parametrize("kind", [Attention, lambda *choices: choices])
@pytest.mark.parametrize("wrap", [lambda x: x, nnx.Param], ids=["bare", "boxed"])
def test_a_field_called_value_is_no_box(kind, wrap):
    params = {"layer": Attention(*(wrap(np.zeros((4, 4), "f")) for _ in range(3)))}
    for choices in (True, True, False), (False, False, True):
        axes = optim.matrix_axes(params, {"layer": kind(*choices)})["layer"]
        assert tuple(bool(jax.tree.leaves(own)) for own in axes) == choices


def test_names_pick_out_embeddings_heads_and_biases():
    for_adam = """Embed_0/embedding wte/weight tok_emb posEmbed pos_embedding tokens W_pos unembed
        lm_head/kernel head/w W_head attention/query/bias norm/scale position_embeddings/weight"""
    matrices = """Dense_0/kernel MultiHeadAttention_0/value/kernel heads/0/q embed/project/kernel
        head/hidden/w w1 ConvTranspose_0/kernel ensemble/w token_mixer/w W"""
    assert not any(map(is_matrix, for_adam.split())) and all(map(is_matrix, matrices.split()))


def test_flax_modules_need_no_labels():
    x = jnp.zeros((1, 5, 8))
    params = jax.eval_shape(linen.MultiHeadAttention(2).init, jax.random.key(0), x)
    axes = optim.matrix_axes(params)["params"]
    assert axes["value"] == {"bias": None, "kernel": Axes((0,), (1, 2))}
    assert axes["out"] == {"bias": None, "kernel": Axes((0, 1), (2,))}
    model = nnx.eval_shape(
        lambda: nnx.Sequential(
            nnx.Embed(9, 8, rngs=nnx.Rngs(0)), nnx.Linear(8, 4, rngs=nnx.Rngs(0))
        )
    )
    assert jax.tree.leaves(optim.matrix_axes(nnx.state(model))) == [0, 1]
    boxed = optim.matrix_axes(nnx.state(model), True)  # `nnx.Optimizer` updates unboxed arrays
    assert jax.tree.leaves(optim.matrix_axes(nnx.to_pure_dict(nnx.state(model)), boxed)) == [
        0,
        1,
        0,
        1,
    ]


def test_tables_with_no_telling_name_take_longer_steps():
    shapes = [(65, 16), (24, 16), (16, 48), (16, 16), (16, 64), (64, 16), (16, 65)]
    params = [np.full(shape, 0.02, "f") for shape in shapes]
    params[1] = np.ones(shapes[1], "f")
    state = jax.jit(optim.accelerated_muon(0.05).init)(params)
    gains = [own["gain"].item() for own in state.memory["x_player"]["matrices"]]
    assert gains == pytest.approx([3, 4, 1, 1, 1, 1, 3])


@pytest.mark.parametrize("layers", [(), (1,), (3,), (4,)], ids=str)
@pytest.mark.parametrize("keys", [(8,), (2, 4)], ids=str)
@pytest.mark.parametrize("explicit", [False, True])
def test_grouped_keys_are_no_tables(layers, keys, explicit):
    block = [(32, 32), (32, *keys), (32, *keys), (32, 32), (32, 128), (128, 32)]
    params = [np.full(shape, 0.02, "f") for shape in [*(layers + own for own in block), (65, 32)]]
    choices = [Axes(len(layers), tuple(range(len(layers) + 1, x.ndim))) for x in params[:-1]]
    optimizer = optim.accelerated_muon(0.05, matrices=[*choices, True] if explicit else "auto")
    state = jax.jit(optimizer.init)(params)
    assert [own["gain"].max() for own in state.memory["x_player"]["matrices"]] == [1] * 6 + [3]


@pytest.mark.parametrize(("shape", "rank"), [((128, 128), 4), ((256, 96), 1), ((16, 24), 2)])
@pytest.mark.parametrize(("bits", "cosine"), [(7, 0.8), (10, 0.99)], ids=["bfloat16", "TF32"])
def test_rounding_does_not_become_the_step(shape, rank, bits, cosine):
    """The gradients keep their rank, so that rounding could also build up in the factors."""
    left, right = normal(shape[0], rank), normal(rank, shape[1], seed=1)
    gradients = jnp.float32(left @ (np.eye(rank) + normal(16, rank, rank, seed=2) / 4) @ right)
    optimizer = optim.accelerated_shampoo(0.05)

    def steps(gradients):
        def step(state, gradient):
            after = optimizer.update(gradient, state, gradient)[1]
            return after, (after.memory["move"] - state.memory["move"]).ravel()

        found = jax.lax.scan(step, optimizer.init(jnp.zeros(shape)), gradients)[1]
        return found / jnp.linalg.norm(found, axis=1, keepdims=True)

    exact, rounded = map(jax.jit(steps), (gradients, jax.lax.reduce_precision(gradients, 8, bits)))
    assert jnp.sum(exact * rounded, axis=1).min() > cosine


def test_the_products_of_shampoo_are_not_rounded():
    optimizer, params = optim.accelerated_shampoo(0.05), jnp.ones((4, 3))
    text = jax.jit(optimizer.update).lower(params, optimizer.init(params), params).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@both
@pytest.mark.parametrize("shape", [(5, 3), (5, 5, 2, 4)])
def test_complex_weights_train_as_real_ones_do_in_a_turned_basis(name, shape, x64):
    """Both rules commute with a phase for each output, and so does Adam."""
    phases = np.exp(1j * normal(shape[-1], seed=2))
    start = {"w": normal(*shape), "bias": normal(shape[-1])}
    noise = {key: jnp.asarray(normal(6, *x.shape, seed=1)) for key, x in start.items()}

    def turned(tree):
        return jax.tree.map(lambda x: x * np.broadcast_to(phases, x.shape), tree)

    def run(start, noise):
        def gradient(params, count):
            return jax.tree.map(lambda x, error: x + error[count], params, noise)

        return trained(OPTIMIZERS[name](0.05, weight_decay=0.1), start, gradient, 6)[0]

    chex.assert_trees_all_close(run(*turned((start, noise))), turned(run(start, noise)), atol=1e-8)


def test_the_user_can_override_any_leaf():
    params = {"embedding": np.zeros((9, 4)), "rest": [np.zeros((4, 4))], "w": np.zeros((3, 4, 4))}
    choices = {"embedding": True, "rest": False, "w": Axes(-2, -1)}
    expected = {"embedding": Axes((0,), (1,)), "rest": [None], "w": Axes((1,), (2,))}
    assert optim.matrix_axes(params, choices) == expected
    assert optim.matrix_axes(params, lambda _: expected) == expected
    assert optim.matrix_axes(params, {"w": False}) == optim.matrix_axes(params) | {"w": None}


@both
def test_stacked_matrices_train_as_separate_ones(name):
    stack = jnp.float32(normal(3, 2, 4) * np.array([1, 1e-3])[:, None])

    def run(params, **options):
        return trained(OPTIMIZERS[name](0.05, **options), params, lambda x, _: x, 3)[0]

    together = jax.jit(lambda: run(stack, matrices=Axes(0, 2)))()
    apart = jax.jit(jax.vmap(run, 1, 1))(stack)
    np.testing.assert_allclose(together, apart, atol=1e-5)


@both
def test_awkward_gradients_give_bounded_steps(name):
    optimizer, full = OPTIMIZERS[name](0.05), normal(6, 4)
    rank_one, one_entry = np.outer(full[:, 0], full[0]), np.eye(24)[0].reshape(6, 4)
    cases = jnp.bfloat16(np.stack([0 * full, rank_one, one_entry, 1e-30 * full, 1e30 * full, full]))

    def run(gradient):
        return trained(optimizer, jnp.zeros((6, 4), jnp.bfloat16), lambda *_: gradient, 20)

    params, state = jax.jit(jax.vmap(run))(cases)
    chex.assert_tree_all_finite(state)
    params = np.float32(params)
    assert not params[0].any() and abs(params).max() < 1
    assert (np.sum(params * np.float32(cases), (1, 2))[[1, 2, 4, 5]] < 0).all()
    np.testing.assert_allclose(params[4], params[5], atol=5e-3)


@both
def test_training_is_differentiable_at_equal_eigenvalues_and_zero_gradients(name, x64):
    inputs = normal(5)  # one example, so the gradient has rank one

    def loss(params, target):
        return jnp.sum((inputs @ params["w"] - target) ** 2)

    def outcome(settings):
        params = {"w": normal(5, 3) / 9, "unused": jnp.zeros((2, 2)), "idle": jnp.zeros(2)}
        optimizer = OPTIMIZERS[name](settings[0], warmup_steps=0)
        found, _ = trained(optimizer, params, lambda x, _: jax.grad(loss)(x, settings[1:]), 4)
        return loss(found, 1.0) + jnp.sum(found["unused"]) + jnp.sum(found["idle"])

    settings, both_orders = np.array([0.05, 1.0, -2.0, 0.5]), jax.jit(jax.value_and_grad(outcome))
    expected = [
        (both_orders(settings + h)[0] - both_orders(settings - h)[0]) / 2e-6
        for h in 1e-6 * np.eye(4)
    ]
    np.testing.assert_allclose(both_orders(settings)[1], expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    "shape", [(64, 64), (1, 13), (1, 10**5), (3, 1000), (33, 129), (129, 129), (50_257, 768)]
)
def test_the_state_has_its_stated_bound(shape):
    params = jax.ShapeDtypeStruct(shape, jnp.float32)
    for name, copies in ("muon", 3), ("shampoo", 7 if shape == (64, 64) else 14):
        state = jax.eval_shape(OPTIMIZERS[name](0.05).init, params)
        assert sum(leaf.size for leaf in jax.tree.leaves(state)) <= copies * params.size + 4


def test_map_params_leaves_the_factors_alone():
    optimizer, params = optim.accelerated_shampoo(0.05), {"w": jnp.zeros((4, 3))}
    state = jax.eval_shape(optimizer.init, params)
    marks = optax.tree.map_params(
        optimizer, lambda leaf: leaf.shape, state, transform_non_params=lambda _: "other"
    )
    assert marks.memory["x_player"]["momentum"] == {"w": (4, 3)}
    assert marks.memory["x_player"]["matrices"] == "other"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"matrices": {"v": True}}, r"`matrices` has an entry \['v'\]"),
        ({"matrices": "muon"}, "`matrices` must hold"),
        ({"matrices": Axes(0, 2)}, r"distinct axes of the parameter\['w'\]"),
        ({"matrices": Axes(1, -1)}, "distinct axes"),
        ({"momentum": 1.0}, "`momentum` must be in"),
        ({"block_size": 0}, "`block_size` must be at least 1"),
        ({"block_size": jnp.array(8)}, "static_args"),
        ({"mu_dtype": jnp.int8}, "`mu_dtype` must be None or a float"),
        ({"root_dtype": "half precision"}, "`root_dtype` must be None"),
        ({"mu_dtype": jnp.bfloat16(0)}, 'static_args="mu_dtype"'),
    ],
)
def test_mistakes_are_explained(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        optim.accelerated_shampoo(0.05, **options).init({"w": np.zeros((2, 2), "f")})
