"""Joined kernels give what separate ones do, and the pass keeps to a solve's own operations."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fgjax as fg
from fgjax.base.joining import ARITHMETIC, joining
from fgjax.base.platforms import tracing_for
from fgjax.base.protobuf import Message, packed, written

RNG = np.random.default_rng(0)
A, X = RNG.random((40, 40)) + 0.5, RNG.random(40) + 0.5


def compiled(function, *arguments):
    """The result, and the text of each joined kernel."""
    program = jax.jit(function).lower(*arguments).compile()
    kernels = [each for each in program.as_text().split("\n\n") if each.startswith("%joined")]
    return program(*arguments), kernels


def assert_joined_alike(function, *arguments):
    """Compare it with XLA's own program, and give the text of the joined kernels."""
    expected, none = compiled(function, *arguments)
    found, kernels = compiled(joining()(function), *arguments)
    assert kernels and not none
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(np.array(a, complex), np.array(b, complex), rtol=2e-6, atol=1e-6)
    return "".join(kernels)


def every_operation(A, x):
    bits = jax.lax.bitcast_convert_type(x.astype("f"), np.int32)
    place, lax = bits[0] % 7, jax.lax
    return [
        *(f(x) for f in (jnp.abs, jnp.ceil, jnp.floor, jnp.round, jnp.sign, lax.rsqrt, jnp.sqrt)),
        *(f(x) for f in (jnp.cos, jnp.sin, jnp.tanh, jnp.exp, jnp.expm1, jnp.log, jnp.log1p)),
        *(f(x, A[0]) for f in (jnp.maximum, jnp.minimum, jnp.subtract, jnp.divide, jnp.power)),
        *(f(bits, place) for f in (jnp.left_shift, jnp.right_shift, lax.shift_right_logical)),
        (~bits | place) & (bits ^ place),
        lax.clamp(A[1], -x, A[2] + 1) * jnp.isfinite(x),
        lax.reduce_precision(x, 5, 10),
        lax.dynamic_update_slice(x, lax.dynamic_slice(x, [place], [3]), [place + 1]),
        lax.reduce_window(x, 0.0, lax.add, (3,), (1,), "VALID"),
        jnp.pad(jnp.concatenate([x[::-1], x[bits % 5]]), 2) + jnp.arange(84),
        A[:5, :7].T.reshape(5, 7) + A[:5, :7].max(axis=0)[None],
    ]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_every_listed_opcode_compiles_inside_a_kernel(dtype, x64):
    arguments = A.astype(dtype), X.astype(dtype)
    assert_joined_alike(every_operation, *arguments)
    text = jax.jit(every_operation).lower(*arguments).as_text("hlo")
    assert ARITHMETIC - set(re.findall(r" ([a-z-]+)\(", text)) == {"copy"}  # which XLA adds


@pytest.mark.parametrize("dtype", ["bool", "int8", "uint32", "bfloat16", "float16", "complex64"])
def test_other_dtypes(dtype):
    def function(A, x):
        y = jax.lax.optimization_barrier(jnp.where(x == x[0], x, x[::-1]))
        return A @ y, y @ A, y @ x, jax.lax.optimization_barrier(y * y)[3:] + x[:-3]

    assert_joined_alike(function, (2 * A).astype(dtype), (2 * X).astype(dtype))


def test_what_needs_a_library_stays_apart():
    def function(A, x):
        def between(y):
            return jax.lax.optimization_barrier(jnp.tanh(y))[::-1] + 1

        x = between(jnp.sort(between(x)))
        x = between(x.at[(9 * x).astype(int)].add(x))
        x = between(jnp.fft.fft(x).real + jnp.convolve(x, x[:3], "same"))
        A = between(jnp.linalg.cholesky(A @ A.T + jnp.diag(x + 400)) / 99)
        x = between(jax.pure_callback(np.cos, jax.ShapeDtypeStruct(x.shape, x.dtype), A @ x / 99))
        return between(jnp.einsum("bij,bj->bi", A.reshape(2, 20, 40), A[:2]).ravel() * x)

    text = assert_joined_alike(function, A.astype("f"), X.astype("f"))
    assert not re.search(r"custom-call|sort\(|fft\(|kCustom", text)


def test_a_large_product_stays_apart():
    def function(A, x):
        return jnp.tanh(jax.lax.optimization_barrier(jnp.cos(A @ x)))[::-1] @ x[:40]

    text = assert_joined_alike(function, np.tile(A, 100) / 9999, np.tile(X, 100))
    assert "[40,4000]" not in text


def test_a_long_run_is_cut_into_several_kernels():
    def function(A, x):
        for _ in range(40):
            x = jnp.cos(A @ x / 40)
        return x

    text = assert_joined_alike(function, A.astype("f"), X.astype("f"))
    assert 2 < len(re.findall(r"%joined\.\d+ \(", text)) < 10


def test_loops_branches_and_updates_in_place():
    def function(A, x):
        def turn(state):
            A, x, y, count = state
            row = jax.lax.cond(count % 2 == 0, lambda: A[count] * x, lambda: jnp.tanh(A @ y))
            return A.at[count].set(row), y, x + A[count], count + 1  # x and y swap their buffers

        def outer(state):
            A, x, y, count = jax.lax.while_loop(lambda s: s[3] % 5 < 4, turn, state)
            return A, jnp.sort(y), x / x.sum(), count + 1

        return jax.lax.while_loop(lambda s: s[3] < 20, outer, (A, x, -x, 0))

    text = assert_joined_alike(function, A.astype("f"), X.astype("f"))
    assert re.search(r" (while|call)\(", text)  # XLA may have put so small a loop in a call


def test_donated_arguments_and_ordered_callbacks():
    seen = []

    @joining()
    def function(A, x):
        def turn(_, x):
            jax.debug.callback(seen.append, x[0], ordered=True)
            return A @ x / 40

        return A.at[0].set(jax.lax.fori_loop(0, 3, turn, x)), A[0] * x

    found = jax.block_until_ready(jax.jit(function, donate_argnums=(0, 1))(*map(jnp.array, (A, X))))
    jax.effects_barrier()
    powers = [np.linalg.matrix_power(A / 40, k) @ X for k in range(4)]
    np.testing.assert_allclose(seen, [x[0] for x in powers[:3]], rtol=1e-5)
    np.testing.assert_allclose(np.vstack(found), np.vstack([powers[3], A[1:], A[0] * X]), rtol=1e-5)


@pytest.mark.slow
def test_the_first_solve_may_be_on_a_mesh_and_in_two_threads_at_once():
    script = """
import concurrent.futures, jax, numpy as np, fgjax as fg
jax.config.update("jax_num_cpu_devices", 2)
def run(scale):
    solve = jax.vmap(lambda a: fg.minimize(lambda x: scale * a * x**2 / 2 - x, 0.0).x)
    split, a = jax.P("i"), np.arange(1.0, 5.0)
    with jax.set_mesh(jax.make_mesh((2,), ("i",))):
        mapped = jax.shard_map(solve, in_specs=split, out_specs=split, check_vma=False)
        program = jax.jit(mapped).lower(jax.device_put(a, split)).compile()
        assert np.allclose(program(jax.device_put(a, split)), 1 / (scale * a))
        assert "joined" in program.as_text()
list(concurrent.futures.ThreadPoolExecutor(2).map(run, (1, 2)))
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def fit(A, b):
    return fg.minimize(lambda x: jax.nn.softplus(A @ x - b).sum() + x @ x, jnp.zeros(40)).x


def test_a_solve_is_joined_and_the_code_around_it_is_not():
    def around(A, b):
        with jax.named_scope("users_own"):
            b = jnp.cos(jax.lax.optimization_barrier(jnp.sin(A @ b)))
        return fit(A, jax.lax.optimization_barrier(b))

    text = "".join(compiled(around, A.astype("f"), X.astype("f"))[1])
    assert "fgjax_solve" in text and "users_own" not in text
    with tracing_for("gpu"):  # whose kernels `bench.launches` counts on a CPU
        assert "fgjax_solve" not in jax.jit(fit).lower(A, X).as_text(debug_info=True)


@pytest.mark.parametrize(
    "change",
    [
        "os.environ['FGJAX_JOIN_KERNELS'] = '0'",
        "del jax.extend.xla.register_hlo_module_transformation",
        "fgjax.base.hlo.Module.__bytes__ = lambda self: b'not a program'",
    ],
)
def test_programs_compile_without_the_pass(change):
    script = f"""
import os, jax, jax.extend.xla, fgjax.base.joining, numpy as np
{change}
function = jax.jit(fgjax.base.joining.joining()(lambda A: jax.numpy.exp(A @ A[0]) @ A))
assert np.allclose(function(np.eye(50)), np.exp(np.eye(50)[0]))
assert "joined" not in function.lower(np.eye(50)).compile().as_text()
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_wire_format():
    # The examples of protobuf.dev's guide to the encoding, then a fixed64 and a fixed32.
    data = bytes.fromhex("089601 120774657374696e67 3206038e029ea705 390102030405060708 4501020304")
    message = Message(data)
    assert (message.integer(1), message.one(2), message.integer(3)) == (150, b"testing", 0)
    assert message.integers(6) == [3, 270, 86942]
    assert message.written({}) == data
    assert data.startswith(written({1: 150, 2: b"testing", 6: packed([3, 270, 86942])}))
    assert Message(message.written({2: [b"a", b"b"]})).each(2) == [b"a", b"b"]
