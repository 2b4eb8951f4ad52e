"""Peak memory of a gradient against the number of rounds: `python -m bench.memory`."""

import jax
import jax.numpy as jnp

import fgjax as fg
from bench.report import table

SIZE = 10_000
MODES = ("implicit", "unrolled", "checkpointed")
ROUNDS = (10, 100, 1_000, 10_000, 100_000)


def gradient_bytes(mode, rounds):
    """The working memory that XLA reserves for the gradient of a non-negative denoising."""

    def loss(signal):
        def fun(x):
            return jnp.sum(jnp.logaddexp(x - signal, signal - x)) + jnp.sum(jnp.diff(x) ** 2)

        problem = {"x0": jnp.zeros(SIZE), "constraint": fg.sets.NonNegative()}
        problem["method"] = fg.methods.nesterov(9.0)
        if mode == "implicit":
            result = fg.minimize(fun, max_rounds=rounds, **problem)
        else:
            result = fg.play(fun, rounds=rounds, checkpoint=mode == "checkpointed", **problem)
        return jnp.sum(result.x**2)

    compiled = jax.jit(jax.grad(loss)).lower(jnp.zeros(SIZE)).compile()
    return compiled.memory_analysis().temp_size_in_bytes


def main():
    def row(rounds):
        cells = {f"{mode} (MB)": f"{gradient_bytes(mode, rounds) / 1e6:,.1f}" for mode in MODES}
        return {"rounds": f"{rounds:,}"} | cells

    print(table([row(rounds) for rounds in ROUNDS]))


if __name__ == "__main__":
    main()
