"""Small training tasks whose data is on every machine."""

import functools
import sysconfig
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

CONTEXT = 32  # characters that the transformer sees
HELD_OUT_WINDOWS = 384


class Task(NamedTuple):
    """A classifier and its data as (inputs, labels). Tuning sees `validation`, never `held_out`."""

    init: Callable
    logits: Callable
    train: tuple
    validation: tuple
    held_out: tuple
    batch_size: int

    def loss(self, params, data):
        inputs, labels = data
        logits = self.logits(params, inputs)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def layer(key, *shape):
    """A kernel whose last axis is the output, and its bias."""
    kernel = jax.random.normal(key, shape) / np.prod(shape[:-1]) ** 0.5
    return {"kernel": kernel, "bias": jnp.zeros(shape[-1])}


def layers(key, *shapes):
    keys = jax.random.split(key, len(shapes))
    return [layer(key, *shape) for key, shape in zip(keys, shapes, strict=True)]


def dense(layer, x):
    kernel = layer["kernel"].reshape(-1, len(layer["bias"]))
    return x @ kernel + jnp.broadcast_to(layer["bias"], (*x.shape[:-1], kernel.shape[1]))


def perceptron(layers, x):
    for layer in layers[:-1]:
        x = jax.nn.relu(dense(layer, x))
    return dense(layers[-1], x)


@functools.cache
def mnist1d():
    """MNIST-1D (Greydanus and Kobak), with enough examples that a run sees each about twice."""
    from mnist1d.data import get_dataset_args, make_dataset

    settings = get_dataset_args()
    settings.num_samples = 50_000
    data = make_dataset(settings)
    x, y = (jnp.asarray(np.concatenate([data[k], data[f"{k}_test"]])) for k in "xy")
    cuts = [40_000, 45_000]
    return tuple(zip(jnp.split(x, cuts), jnp.split(y, cuts), strict=True))


def mlp():
    def init(key):
        return layers(key, (40, 128), (128, 128), (128, 10))

    return Task(init, perceptron, *mnist1d(), 128)


def cnn():
    def init(key):
        return layers(key, (4, 1, 32), (4, 32, 32), (4, 32, 32), (160, 10))

    def logits(layers, x):
        x = x[..., None]
        for layer in layers[:-1]:
            # Width 4 and stride 2, as a matrix product: XLA's CPU convolution is slow at this size.
            pairs = jnp.pad(x, ((0, 0), (1, 1), (0, 0))).reshape(len(x), -1, 2 * x.shape[-1])
            x = jax.nn.relu(dense(layer, jnp.concatenate([pairs[:, :-1], pairs[:, 1:]], -1)))
        return dense(layers[-1], x.reshape(len(x), -1))

    return Task(init, logits, *mnist1d(), 128)


@functools.cache
def source_text():
    """Windows of the standard library's top-level modules, with white space collapsed.

    Of every ten files, one is for validation and one is held out. A window of theirs is dropped if
    it occurs anywhere in the training text.
    """
    files = sorted(Path(sysconfig.get_paths()["stdlib"]).glob("[a-z]*.py"))
    texts = [" ".join(path.read_text("utf-8").split()).encode("ascii", "ignore") for path in files]
    train = b" ".join(text for i, text in enumerate(texts) if i % 10 > 1)

    def windows(text):
        starts = np.random.default_rng(0).permutation(len(text) // (CONTEXT + 1)) * (CONTEXT + 1)
        return (text[start : start + CONTEXT + 1] for start in starts)

    def unseen(text):
        fresh = (window for window in windows(text) if window not in train)
        return [next(fresh) for _ in range(HELD_OUT_WINDOWS)]

    def examples(windows):
        codes = np.frombuffer(b"".join(windows), np.uint8).reshape(-1, CONTEXT + 1)
        codes = jnp.asarray(np.clip(codes, 32, 127) - 32, jnp.int32)
        return codes[:, :-1], codes[:, 1:]

    others = (unseen(b" ".join(texts[first::10])) for first in (0, 1))
    return examples(windows(train)), *map(examples, others)


def transformer(width=64, heads=2, depth=2, alphabet=96):
    """A pre-norm decoder, with a head axis in its attention kernels as in Flax."""

    def block(key):
        *keys, rest = jax.random.split(key, 4)
        shape = width, heads, width // heads
        kernels = (jax.random.normal(key, shape) / width**0.5 for key in keys)
        out, *mlp = layers(rest, (*shape[1:], width), (width, 4 * width), (4 * width, width))
        attention = dict(zip(("query", "key", "value"), kernels, strict=True))
        return attention | {"out": out, "mlp": mlp, "gains": [jnp.ones(width), jnp.ones(width)]}

    def init(key):
        tokens, positions, head, *blocks = jax.random.split(key, 3 + depth)
        return {
            "embedding": jax.random.normal(tokens, (alphabet, width)),
            "positions": jax.random.normal(positions, (CONTEXT, width)),
            "blocks": [block(key) for key in blocks],
            "gain": jnp.ones(width),
            "head": layer(head, width, alphabet),
        }

    def normed(x, gain):
        return x * jax.lax.rsqrt(jnp.mean(x**2, -1, keepdims=True) + 1e-6) * gain[None]

    def attended(block, x):
        q, k, v = (
            (x @ block[name].reshape(width, width)).reshape(-1, CONTEXT, heads, width // heads)
            for name in ("query", "key", "value")
        )
        scores = jnp.einsum("bqhd,bkhd->bhqk", q, k) / (width // heads) ** 0.5
        shares = jax.nn.softmax(jnp.where(np.tri(CONTEXT, dtype=bool)[None, None], scores, -1e9))
        return dense(block["out"], jnp.einsum("bhqk,bkhd->bqhd", shares, v).reshape(x.shape))

    def logits(params, tokens):
        x = (params["embedding"][tokens] + params["positions"][None]).reshape(-1, width)
        for block in params["blocks"]:
            x += attended(block, normed(x, block["gains"][0]))
            x += perceptron(block["mlp"], normed(x, block["gains"][1]))
        return dense(params["head"], normed(x, params["gain"])).reshape(*tokens.shape, -1)

    return Task(init, logits, *source_text(), 32)


def gru(width=64, alphabet=96):
    """A gated recurrent network that predicts the next character."""

    def init(key):
        tokens, rest = jax.random.split(key)
        shapes = (width // 2, 3 * width), (width, 3 * width), (width, alphabet)
        named = dict(zip(("input", "recurrent", "head"), layers(rest, *shapes), strict=True))
        return named | {"embedding": jax.random.normal(tokens, (alphabet, width // 2))}

    def logits(params, tokens):
        def step(state, drive):
            news, past = (jnp.split(x, 3, -1) for x in (drive, dense(params["recurrent"], state)))
            reset, keep = (jax.nn.sigmoid(news[i] + past[i]) for i in (0, 1))
            state = keep * state + (1 - keep) * jnp.tanh(news[2] + reset * past[2])
            return state, state

        drives = dense(params["input"], params["embedding"])[tokens.T]
        _, states = jax.lax.scan(step, jnp.zeros((len(tokens), width)), drives)
        return dense(params["head"], states.swapaxes(0, 1))

    return Task(init, logits, *source_text(), 32)


TASKS = {
    "transformer": transformer,
    "cnn": cnn,
    "mlp": mlp,
    "wide transformer": functools.partial(transformer, width=96, heads=3),
    "gru": gru,
}
