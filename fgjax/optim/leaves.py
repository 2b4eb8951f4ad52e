"""Which leaves of a parameter tree are matrices, and along which axes."""

import math
import re
from collections import Counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from optax.contrib import MuonDimensionNumbers as Axes

from fgjax.base.vectors import PyTree

# The names of embeddings, of output heads, and of biases and gains.
_FOR_ADAM = re.compile(
    r".*emb(s|ed|eds|edder|edding|eddings|d)?|w?[tp]e|tok|tokens?|pos|positions?|positional|cls"
    r"|(lm)?head|logits|readout"
    r"|bias(es)?|scales?|gains?|gamma|beta|offset"
)
# Names that say nothing, so that the name of the layer around the leaf decides.
_GENERIC = re.compile(r"w|weights?|kernel|table|value")
_STREAM = 6  # matrices that share a side in the smallest transformer: four, and its two tables


class Cut(NamedTuple):
    """The axes of a leaf's matrices, and those whose factors give its state's shapes."""

    axes: Axes
    saved: Axes


def matrix_axes(params: PyTree, matrices: Any = "auto") -> PyTree:
    """How the matrix optimizers treat each leaf: its row and column axes, or None for Adam.

    A leaf with two or more axes is a matrix, unless its name is that of an embedding, an output
    head, a bias or a gain. A convolution's output channels go against its other axes. Any other
    leaf is grouped into the squarest matrix, which usually parts an attention kernel's inputs from
    its outputs.

    Args:
        params: the parameters. Only their names and shapes are read.
        matrices: choices for some leaves or subtrees, in a tree like theirs, or a function of the
            parameters giving one. A choice is `"auto"`, True for a matrix whatever its name, False
            or None for Adam, or an `optax.contrib.MuonDimensionNumbers`, whose unnamed axes index
            separate matrices.

    >>> params = {"embedding": jnp.ones((50, 8)), "query": jnp.ones((8, 2, 4))}
    >>> fg.optim.matrix_axes(params)
    {'embedding': None, 'query': MuonDimensionNumbers(reduction_axis=(0,), output_axis=(1, 2))}
    """
    axes = [cut and cut.axes for cut in cuts_of_leaves(params, matrices)]
    return jax.tree.unflatten(jax.tree.structure(params), axes)


def cuts_of_leaves(params: PyTree, matrices: Any) -> list[Cut | None]:
    """How each leaf is cut, or None for Adam, in the order of the leaves."""
    if callable(matrices) and jax.tree_util.all_leaves([matrices]):  # a module is callable too
        matrices = matrices(params)
    choices = by_path(matrices, lambda node: node is None or isinstance(node, Axes))
    leaves = by_path(params)
    # A wrapper such as `optax.partition` leaves empty nodes where it hides parameters.
    places = by_path(params, lambda node: not jax.tree.leaves(node))
    known = {path[:length] for path in places for length in range(len(path) + 1)}
    strays = [jax.tree_util.keystr(path) for path in choices if path not in known]
    if leaves and strays:
        raise ValueError(f"`matrices` has an entry {strays[0]}, but the parameters do not.")

    def choice_for(path: Any) -> Any:
        prefixes = (path[:length] for length in range(len(path) + 1))
        return next((choices[prefix] for prefix in prefixes if prefix in choices), "auto")

    pairs = zip(jax.tree.leaves_with_path(params), leaves, strict=True)
    return [_cut(name, jnp.shape(leaf), choice_for(path)) for (name, leaf), path in pairs]


def by_path(tree: PyTree, is_leaf: Any = None) -> dict[Any, Any]:
    """Leaves in their order, by a path that does not depend on the kinds of container.

    So a module matches its state, a named tuple a plain one, and an array the box that Flax puts
    around it. A box is a node whose only child is its attribute `value`.
    """
    if (is_leaf and is_leaf(tree)) or jax.tree_util.all_leaves([tree]):
        return {(): tree}
    children = jax.tree.leaves_with_path(tree, lambda node: node is not tree)
    if [path for path, _ in children] == [(jax.tree_util.GetAttrKey("value"),)]:
        return by_path(children[0][1], is_leaf)
    leaves = {}
    for index, ((key,), child) in enumerate(children):
        name = index if isinstance(tree, tuple) else _plain(key)
        for path, leaf in by_path(child, is_leaf).items():
            leaves[jax.tree_util.DictKey(name), *path] = leaf
    return leaves


def _plain(key: Any) -> Any:
    """The name or number in a key of any kind."""
    name = next((getattr(key, part) for part in ("key", "name", "idx") if hasattr(key, part)), key)
    is_index = isinstance(key, jax.tree_util.GetAttrKey) and key.name.isdecimal()  # `nnx.List`
    return int(key.name) if is_index else name


def _cut(path: Any, shape: tuple[int, ...], choice: Any) -> Cut | None:
    if isinstance(choice, Axes):
        axes = _checked(path, shape, choice)
        return axes and Cut(axes, axes)
    if not (choice is None or isinstance(choice, bool) or choice == "auto"):
        raise ValueError(
            '`matrices` must hold "auto", True, False, None or an '
            f"`optax.contrib.MuonDimensionNumbers`. Found {choice!r}."
        )
    if (
        not choice
        or len(shape) < 2
        or 0 in shape
        or (choice == "auto" and _is_named_for_adam(path))
    ):
        return None
    return Cut(_of_convolution(path, shape) or squarest(shape), squarest(shape))


def _checked(path: Any, shape: tuple[int, ...], choice: Axes) -> Axes | None:
    rows, columns = ((part,) if isinstance(part, int) else tuple(part) for part in choice)
    valid = {axis % len(shape) for axis in rows + columns if -len(shape) <= axis < len(shape)}
    if len(valid) < len(rows + columns):
        raise ValueError(
            f"`matrices` must name distinct axes of the parameter{jax.tree_util.keystr(path)}, "
            f"whose shape is {shape}. Found {choice}."
        )
    axes = Axes(*(tuple(axis % len(shape) for axis in part) for part in (rows, columns)))
    return None if 0 in shape else axes


def _words(path: Any) -> list[str]:
    name = jax.tree_util.keystr(path, simple=True, separator=" ")
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]


def _is_named_for_adam(path: Any) -> bool:
    """Whether the last telling word of the leaf's name is one of `_FOR_ADAM`."""
    telling = [word for word in _words(path) if not _GENERIC.fullmatch(word)]
    return bool(telling and _FOR_ADAM.fullmatch(telling[-1]))


def _of_convolution(path: Any, shape: tuple[int, ...]) -> Axes | None:
    """The output channels against the other axes, if the leaf looks like a convolution's kernel.

    Flax and Haiku keep (*window, inputs, outputs), and Equinox a `weight` of (outputs, inputs,
    *window). A window has equal sides, or none longer than the channels. An attention kernel
    differs in that its longest axis comes before its heads.
    """
    layers = [words for key in path if (words := _words((key,))) and words != ["value"]]
    leaf = layers[-1] if layers else []
    is_named = any("conv" in word for words in layers[-2:] for word in words)
    if len(shape) < (3 if is_named else 4):
        return None
    axes = tuple(range(len(shape)))
    starts_even, ends_even = (len(set(window)) == 1 for window in (shape[:-2], shape[2:]))
    if leaf == ["weight"] and ends_even:
        return Axes(axes[:1], axes[1:])
    is_short = max(shape[:-2]) <= max(shape[-2:])
    is_flax = leaf in (["kernel"], ["w"])
    if is_short or (is_named and is_flax) or (starts_even and (is_flax or not ends_even)):
        return Axes(axes[:-1], axes[-1:])
    return None


def squarest(shape: tuple[int, ...]) -> Axes:
    """Leading axes against trailing ones, or an inner axis that is as long as all the others."""
    axes, size = tuple(range(len(shape))), math.prod(shape)
    splits = [Axes(axes[:cut], axes[cut:]) for cut in axes[1:]]
    splits += [Axes((i,), axes[:i] + axes[i + 1 :]) for i in axes if shape[i] ** 2 == size]
    return min(splits, key=lambda split: max(matrix_shape(shape, split)[1:]))


def are_tables(leaves: list[tuple[tuple[int, ...], Axes]]) -> list[bool]:
    """Which matrices have the shape of an embedding or a head, whatever they are called.

    The layers of a residual network share one width. Their other sides are multiples of it, or
    recur in each block, or divide it in the keys and values of grouped queries. The size of a
    vocabulary or of a context does none of these. A table has no third axis, as stacked layers do.
    """
    sides = [set(matrix_shape(shape, axes)[1:]) for shape, axes in leaves]
    lengths = [[length for length in shape if length > 1] for shape, _ in leaves]
    counts = Counter(side for own in sides for side in own)
    # A stack's width is one of its axes, and no side of its matrix.
    shared = Counter(n for own, axes in zip(sides, lengths, strict=True) for n in own | set(axes))
    width = max(
        (n for own in lengths if len(own) == 2 for n in own), key=shared.__getitem__, default=0
    )

    def is_odd(side: int) -> bool:
        is_grouped = width % side == 0 and counts[side] == 2
        return side % width != 0 and counts[side] <= 2 and not is_grouped

    return [
        shared[width] >= _STREAM and len(axes) <= 2 and width in own and any(map(is_odd, own))
        for own, axes in zip(sides, lengths, strict=True)
    ]


def matrix_shape(shape: tuple[int, ...], axes: Any) -> tuple[int, int, int]:
    """How many matrices a leaf holds, and their rows and columns."""
    rows, columns = (math.prod(shape[axis] for axis in part) for part in axes)
    return math.prod(shape) // (rows * columns), rows, columns


def as_matrices(leaf: jax.Array, axes: Any) -> jax.Array:
    """A leaf as a stack of matrices."""
    return leaf.transpose(_order(leaf.ndim, axes)).reshape(matrix_shape(leaf.shape, axes))


def as_leaf(stack: jax.Array, shape: tuple[int, ...], axes: Any) -> jax.Array:
    """The inverse of `as_matrices`."""
    order = _order(len(shape), axes)
    leaf = stack.reshape([shape[axis] for axis in order])
    return leaf.transpose([order.index(axis) for axis in range(len(shape))])


def _order(ndim: int, axes: Any) -> list[int]:
    named = [*axes.reduction_axis, *axes.output_axis]
    return [axis for axis in range(ndim) if axis not in named] + named
