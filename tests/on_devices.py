"""Checks that need their own process, because devices are fixed when JAX starts.

python -m tests.on_devices                 four virtual devices
python -m tests.on_devices PORT INDEX      one of two processes on loopback
"""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import fgjax as fg

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(32, 5)).astype("f"), RNG.normal(size=(16, 32)).astype("f")
COLLECTIVES = re.compile("all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter")


def lasso(b, A=A):
    start = jnp.zeros(A.shape[1])
    return fg.minimize(fg.objectives.LeastSquares(A, b), start, penalty=fg.penalties.L1(1.0))


def assert_solves_lasso(x, b):
    shifted = x - (x @ A.T - b) @ A / 32
    np.testing.assert_allclose(
        x, np.sign(shifted) * np.maximum(abs(shifted) - 1 / 32, 0), atol=1e-4
    )


def by_rows(array):
    rows = NamedSharding(Mesh(jax.devices(), ("rows",)), PartitionSpec("rows"))
    return jax.make_array_from_callback(array.shape, rows, array.__getitem__)


def a_batch_stays_sharded():
    batched = fg.batch(lasso, devices=jax.devices(), tile=3)
    for targets in (B, by_rows(B)):
        found = batched(targets)
        assert len(found.x.sharding.device_set) == 4 and not found.x.is_fully_replicated
        for shard in found.x.addressable_shards:
            assert_solves_lasso(np.asarray(shard.data), B[shard.index[0]])
    assert not COLLECTIVES.search(jax.jit(batched).lower(by_rows(B)).compile().as_text())


def a_batch_of_any_length():
    for size in (0, 1, 7):
        assert_solves_lasso(
            np.asarray(fg.batch(lasso, devices=jax.devices())(B[:size]).x), B[:size]
        )


def gradients_through_a_sharded_batch():
    def loss(A, devices):
        return jnp.sum(fg.batch(lambda b: lasso(b, A).x, devices=devices)(B[:7]) ** 2)

    np.testing.assert_allclose(*(jax.grad(loss)(A, d) for d in (jax.devices(), None)), atol=1e-5)


def inside_a_shard_map():
    mesh, rows = Mesh(jax.devices(), ("rows",)), PartitionSpec("rows")
    solve = jax.shard_map(
        jax.vmap(lambda b: lasso(b).x), mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False
    )
    assert_solves_lasso(np.asarray(jax.jit(solve)(B)), B)


def one_problem_with_sharded_data():
    found = lasso(by_rows(B[0]), by_rows(A))
    assert len(found.x.sharding.device_set) == 4 and found.converged
    assert_solves_lasso(np.asarray(found.x), B[0])


def pivoting_with_sharded_data():
    wide = RNG.normal(size=(32, 40)).astype("f")
    x = np.asarray(jax.jit(lasso)(by_rows(B[0]), by_rows(wide)).x)
    slopes = (wide @ x - B[0]) @ wide
    np.testing.assert_allclose(slopes, np.where(x == 0, slopes.clip(-1, 1), -np.sign(x)), atol=1e-3)


def data_on_explicit_axes():
    mesh = jax.make_mesh((4,), ("rows",), (jax.sharding.AxisType.Explicit,))
    matrix, targets = jax.device_put((A, B), NamedSharding(mesh, PartitionSpec("rows")))
    for solve in (lasso, jax.jit(lasso)):
        x = solve(B[0], matrix).x
        np.testing.assert_allclose(matrix @ x, A @ np.asarray(x), atol=1e-5)
        assert_solves_lasso(np.asarray(x), B[0])
    found = fg.batch(lasso, devices=mesh)(targets)
    assert found.x.sharding == targets.sharding
    assert_solves_lasso(np.asarray(found.x), B)


def data_parallel_training():
    optimizer = fg.optim.accelerated_adamw(0.05)

    @jax.jit
    def train(A, b):
        def step(carry, _):
            x, state = carry
            updates, state = optimizer.update(
                jax.grad(lambda x: jnp.mean((A @ x - b) ** 2))(x), state, x
            )
            return (optax.apply_updates(x, updates), state), None

        (x, state), _ = jax.lax.scan(step, (jnp.zeros(5), optimizer.init(jnp.zeros(5))), length=600)
        return fg.optim.eval_params(state, x)

    found = train(by_rows(A), by_rows(B[0]))
    np.testing.assert_allclose(np.asarray(found), np.linalg.lstsq(A, B[0])[0], atol=1e-2)


def main(port=None, index=None):
    jax.config.update("jax_num_cpu_devices", 4 if port is None else 2)
    checks = [a_batch_stays_sharded, one_problem_with_sharded_data, data_parallel_training]
    if port is None:
        checks += [a_batch_of_any_length, gradients_through_a_sharded_batch]
        checks += [data_on_explicit_axes, inside_a_shard_map, pivoting_with_sharded_data]
    else:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(index),
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
            initialization_timeout=120,
        )
    for check in checks:
        check()
    print(f"{len(checks)} checks passed")


if __name__ == "__main__":
    main(*sys.argv[1:])
