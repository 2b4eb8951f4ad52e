"""Four small training tasks whose data is on every machine."""

import functools
import sysconfig
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax


class Task(NamedTuple):
    """A classifier, its data as (inputs, labels), and how long it trains."""

    init: Callable
    logits: Callable
    train: tuple
    held_out: tuple
    batch_size: int
    steps: int
    ridge: float = 0.0

    def objective(self, params, data):
        """The training loss."""
        loss = self.loss(params, data)
        if self.ridge:
            loss += self.ridge / 2 * optax.tree.norm(params, squared=True)
        return loss

    def loss(self, params, data):
        inputs, labels = data
        logits = self.logits(params, inputs)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    def accuracy(self, params, data):
        inputs, labels = data
        return jnp.mean(self.logits(params, inputs).argmax(-1) == labels)


def dense_layers(key, *shapes):
    keys = jax.random.split(key, len(shapes))
    return [
        {"w": jax.random.normal(k, shape) / shape[0] ** 0.5, "b": jnp.zeros(shape[1])}
        for k, shape in zip(keys, shapes, strict=True)
    ]


def dense(layer, x):
    return x @ layer["w"] + layer["b"][(None,) * (x.ndim - 1)]


def perceptron(layers, x):
    for layer in layers[:-1]:
        x = jax.nn.relu(dense(layer, x))
    return dense(layers[-1], x)


def examples(inputs, labels):
    return jnp.asarray(inputs, jnp.float32), jnp.asarray(labels, jnp.int32)


def logistic():
    from sklearn.datasets import load_digits

    x, y = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(y))
    train, held_out = (examples(x[rows] / 16, y[rows]) for rows in np.split(order, [1400]))
    # The digits are separable: with no ridge the loss has no minimum, and no rate is too large.
    return Task(
        lambda key: dense_layers(key, (64, 10)), perceptron, train, held_out, 64, 1000, 1e-4
    )


@functools.cache
def mnist1d():
    from mnist1d.data import make_dataset

    data = make_dataset()
    return examples(data["x"], data["y"]), examples(data["x_test"], data["y_test"])


def mlp():
    def init(key):
        return dense_layers(key, (40, 64), (64, 64), (64, 10))

    return Task(init, perceptron, *mnist1d(), 64, 2000)


def cnn():
    def init(key):
        return dense_layers(key, (4, 16), (64, 16), (64, 16), (80, 10))

    def logits(layers, x):
        x = x[..., None]
        for layer in layers[:-1]:
            # Width 4 and stride 2, as a matrix product: XLA's CPU convolution is slow at this size.
            pairs = jnp.pad(x, ((0, 0), (1, 1), (0, 0))).reshape(len(x), -1, 2 * x.shape[-1])
            x = jax.nn.relu(dense(layer, jnp.concatenate([pairs[:, :-1], pairs[:, 1:]], -1)))
        return dense(layers[-1], x.reshape(len(x), -1))

    return Task(init, logits, *mnist1d(), 32, 1500)


def transformer(context=16, width=32, heads=2):
    library = Path(sysconfig.get_paths()["stdlib"])
    text = " ".join(" ".join((library / f).read_text().split()) for f in ("argparse.py", "ast.py"))
    alphabet, codes = np.unique(np.frombuffer(text.encode(), np.uint8), return_inverse=True)
    rows = codes[: len(codes) // (context + 1) * (context + 1)].reshape(-1, context + 1)
    rows = jnp.asarray(np.random.default_rng(0).permutation(rows), jnp.int32)
    train, held_out = ((part[:, :-1], part[:, 1:]) for part in (rows[:4000], rows[4000:5000]))

    def init(key):
        keys = jax.random.split(key, 3)
        shapes = (width, 3 * width), (width, width), (width, 2 * width), (2 * width, width)
        return {
            "tokens": jax.random.normal(keys[0], (len(alphabet), width)),
            "positions": jax.random.normal(keys[1], (1, context, width)),
            "layers": dense_layers(keys[2], *shapes, (width, len(alphabet))),
        }

    def logits(params, tokens):
        qkv, output, *feed_forward, head = params["layers"]
        x = params["tokens"][tokens] + params["positions"]
        projected = dense(qkv, jax.nn.standardize(x)).reshape(*tokens.shape, 3 * heads, -1)
        attended = jax.nn.dot_product_attention(*jnp.split(projected, 3, 2), is_causal=True)
        x += dense(output, attended.reshape(x.shape))
        x += perceptron(feed_forward, jax.nn.standardize(x))
        return dense(head, jax.nn.standardize(x))

    return Task(init, logits, train, held_out, 8, 1500)


TASKS = {"logistic": logistic, "mlp": mlp, "cnn": cnn, "transformer": transformer}
