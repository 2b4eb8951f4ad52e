"""The paper's protocol: a fixed number of rounds, differentiated by unrolling."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax

from fgjax.base.checks import as_point, as_rounds, like
from fgjax.base.joining import joining
from fgjax.base.labels import check_labels_between
from fgjax.base.limits import MAX_BYTES
from fgjax.base.members import worst_member
from fgjax.base.node import Node, is_valid
from fgjax.base.precision import at_full_precision
from fgjax.base.progress import Bar, check_progress
from fgjax.base.records import as_record
from fgjax.base.sharding import on_auto_axes
from fgjax.base.vectors import PyTree, Scalar, largest, ravel, where, widened, working_dtype
from fgjax.game.certificate import believable, gap_at, mean_can_certify
from fgjax.game.match import REFRESH_EVERY, Match, MatchState
from fgjax.game.method import Method, suited
from fgjax.objectives.base import point_of
from fgjax.penalties.base import Penalty
from fgjax.penalties.couplings import Multipliers
from fgjax.players import mirror_of
from fgjax.problem import Problem, pose
from fgjax.sets.base import ConvexSet
from fgjax.solve.coupled import Coupled
from fgjax.solve.pace import Pace, first_pace, paced_round

_BAR_UPDATES = 50  # each is a call to the host


class Run(Node):
    """The result of `play`, a pytree.

    Attributes:
        x: the weighted average of the x-moves: the answer.
        y: the weighted average of the y-moves.
        value: f and the penalties at `x`.
        gap: an upper bound on `value` less the minimum, if f is convex; inf where none is known.
        history: for each key in `record`, an array whose row t − 1 describes the average after
            round t.
        multipliers: the weighted average of the multiplier player's moves, arranged as a
            `Solution`'s are.
        violation: the largest amount by which `x` misses a coupled constraint.
    """

    x: PyTree
    y: PyTree
    value: jax.Array
    gap: jax.Array
    history: dict[str, PyTree]
    multipliers: Multipliers = Multipliers(None, None)
    violation: Scalar = 0.0


@on_auto_axes
def play(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    method: Method,
    rounds: int,
    constraint: ConvexSet | Sequence[ConvexSet] | None = None,
    penalty: Penalty | Sequence[Penalty] | None = None,
    record: Iterable[str] = (),
    comparator: PyTree = None,
    checkpoint: bool = False,
    progress: bool = False,
    lower_bound: Scalar = None,
    strong_convexity: Scalar = None,
    max_bytes: int = MAX_BYTES,
) -> Run:
    """Play exactly `rounds` rounds of a method, and return the weighted averages.

    The run is one `lax.scan`. It can be differentiated in both modes, in the data, the start and
    the method's own numbers. A traced parameter that is invalid makes the results NaN.

    Args:
        fun: f, called as `fun(x, *args)`, or one of `fg.objectives`.
        x0: the start, any pytree. It is projected into the set; where the set has only a linear
            oracle it must be feasible.
        args: further arguments of `fun`.
        method: a recipe from `fg.methods`, or an `fg.Method`.
        rounds: how many rounds to play.
        constraint: one of `fg.sets`, or a list of them to intersect. `x` lies exactly in the first
            that has no operator. The others are coupled terms, which need a method with a
            multiplier player, such as `fg.methods.primal_dual()`.
        penalty: ψ: one of `fg.penalties`, or a list of them to add. Any that has no exact step
            together with that set is a coupled term too.
        record: what to keep of each round: any of "x", "value", "gap", "multipliers", "violation",
            and with no coupled term "regret_x" and "regret_y". The regrets are weighted averages,
            and their sum bounds the error.
        comparator: the point that "regret_x" is measured against. By default it is the best fixed
            move, and the regret is inf where there is none.
        checkpoint: whether reverse mode recomputes rounds, so that memory grows like √rounds.
        progress: whether to show a progress bar.
        lower_bound: a number that f never goes below, for `gap`.
        strong_convexity: a modulus of strong convexity of f, for `gap`.
        max_bytes: the most memory that `record` may take.

    >>> run = fg.play(lambda x: jnp.sum((x - jnp.array([0.6, 0.2])) ** 2), [1, 0], rounds=200,
    ...               method=fg.methods.frank_wolfe(), constraint=fg.sets.Simplex(), record=["gap"])
    >>> run.x.round(1), run.history["gap"].shape
    (Array([0.7, 0.3], dtype=float32), (200,))
    """
    check_labels_between(fun=fun, x0=x0, args=args, constraint=constraint, penalty=penalty)
    x0, rounds = as_point(x0, "x0"), as_rounds(rounds)
    x = widened(x0)
    if comparator is not None:
        comparator = like(comparator, x, "comparator")
    problem = pose(fun, x, args, constraint, penalty, lower_bound, strong_convexity, couples=True)
    method = suited(method, problem.term, x, len(problem.couplings) > 0)
    figure = jax.ShapeDtypeStruct((), working_dtype(x))
    rows = {"x": x0, **dict.fromkeys(("value", "gap", "regret_x", "regret_y", "violation"), figure)}
    rows["multipliers"] = [coupling.image_leaves for coupling in problem.couplings.terms]
    record = as_record(record, rows, rounds, max_bytes)
    _check_couplings(problem, method, record)
    flags = bool(checkpoint), check_progress(progress)
    return _play(problem, method, x0, comparator, rounds, record, *flags)


def _check_couplings(problem: Problem, method: Method, record: tuple[str, ...]) -> None:
    if not len(problem.couplings):
        return
    if problem.couplings.are_curved:
        raise ValueError("A `Sublevel` in `constraint` needs Newton steps. Use `fg.minimize`.")
    name = problem.couplings.terms[0].name
    if method.multiplier_player is None:
        raise ValueError(
            f"`{name}` has no exact step together with the other terms, so it needs a multiplier, "
            "and `method` has no `multiplier_player`. Use `fg.methods.primal_dual()`, or "
            "`fg.minimize`."
        )
    if {"regret_x", "regret_y"} & set(record):
        raise ValueError(
            f"`record` asks for the regrets of two players, but `{name}` seats a third, so they "
            'bound nothing. Record "gap" and "violation".'
        )


@functools.partial(jax.jit, static_argnums=(4, 5, 6, 7))
@joining()
@at_full_precision
def _play(
    problem: Problem,
    method: Method,
    x0: PyTree,
    comparator: PyTree,
    rounds: int,
    record: tuple[str, ...],
    checkpoint: bool,
    progress: bool,
) -> Run:
    match = Match(problem, method, x0, keeps_ledger=True)
    coupled = Coupled(problem, widened(x0), method.finds_steps) if len(problem.couplings) else None
    if coupled is not None:
        match = match.with_third(coupled.seat)
    bar, replays = Bar("play"), checkpoint and rounds > 1
    describe = _describer(match, coupled, is_valid((problem, method)), x0, comparator)

    def show(state: MatchState) -> None:
        if not progress:
            return
        figures = jax.tree.map(worst_member, jax.lax.stop_gradient(describe(state, ["gap"])))
        bar.show(state.game.rounds, rounds, state.game.rounds == rounds, **figures)

    def step(carry: tuple[MatchState, Pace | None], _: None) -> tuple[Any, dict[str, PyTree]]:
        state, pace = carry
        if coupled is None or pace is None:
            state = match.round(state)
        else:
            state, pace = paced_round(match, coupled.rows, state, pace)
        played = state.game.rounds
        if rounds > REFRESH_EVERY:
            state = match.refreshed(state, played % REFRESH_EVERY == 0)
        if progress and not replays:
            due = (played % -(-rounds // _BAR_UPDATES) == 0) | (played == rounds)
            jax.lax.cond(due, lambda: show(state), lambda: None)
        return (state, pace), describe(state, record) if record else {}

    start = mirror_of(method.x_player).start(problem.term, widened(x0))
    value, gradient = match.evaluate(start)
    curvature = match.guess_curvature(start, gradient)
    state = match.init(start, value, gradient, curvature)
    pace = first_pace(state, curvature) if method.finds_steps else None
    scan = functools.partial(_checkpointed_scan, show=lambda c: show(c[0])) if replays else _scan
    (state, _), history = scan(step, (state, pace), rounds)
    keys = "x", "y", "value", "gap", "multipliers", "violation"
    return Run(**describe(state, keys), history=history)


def _describer(
    match: Match, coupled: Coupled | None, valid: jax.Array, x0: PyTree, comparator: PyTree
) -> Callable[[MatchState, Iterable[str]], dict[str, PyTree]]:
    """A function that computes the named figures of a state's averages, and no others."""
    problem, game = match.problem, match.game
    is_convex = problem.objective.is_convex()

    def describe(state: MatchState, keys: Iterable[str]) -> dict[str, PyTree]:
        assert state.ledger is not None
        ledger, seat = state.ledger, game.seat(state.game)
        stored = optax.tree.cast_like(point_of(state.game.average), x0)
        x = widened(stored)
        value, gradient = match.evaluate(x)

        def gap() -> jax.Array:
            at_x = gap_at(problem, x, value, gradient)
            if not mean_can_certify(problem, game.method):
                return at_x
            return ledger.tightened(at_x, problem, seat, x, value, state.game.rounds)

        figures = {
            "x": lambda: stored,
            "y": lambda: optax.tree.cast_like(ledger.y, x0),
            "value": lambda: value + problem.term.value(x),
            "gap": lambda: where(is_convex, gap(), jnp.inf),
            "regret_x": lambda: ledger.regret_x(seat, x, comparator),
            "regret_y": lambda: ledger.regret_y(seat, x, value),
            "multipliers": lambda: problem.couplings.arranged([]),
            "violation": lambda: jnp.zeros_like(value),
        }
        if coupled is not None:
            assert state.game.multipliers is not None
            mean, couplings = state.game.multipliers.average, problem.couplings
            penalties, violations = coupled.splitting.coupled_value(ravel(x)[0])
            figures |= {
                "value": lambda: value + problem.term.value(x) + penalties,
                "gap": lambda: believable(
                    coupled.gap(problem, x, value, gradient, mean), is_convex
                ),
                "multipliers": lambda: couplings.arranged(couplings.shaped(mean, x)),
                "violation": lambda: largest(violations),
            }
        return {key: _unless_invalid(valid, key, figures[key]()) for key in keys}

    return describe


def _unless_invalid(valid: jax.Array, key: str, figure: PyTree) -> PyTree:
    return jax.tree.map(lambda x: where(valid, x, jnp.inf if key == "gap" else jnp.nan), figure)


def _scan(step: Callable[..., Any], state: Any, length: int) -> tuple[Any, Any]:
    return jax.lax.scan(step, state, length=length)


def _checkpointed_scan(
    step: Callable[..., Any], state: Any, length: int, show: Callable[[Any], None]
) -> tuple[Any, Any]:
    """A scan of about √length segments. Reverse mode keeps their starts and replays each.

    `show` sees the state between segments, where it is not replayed.
    """
    segment = math.isqrt(length)
    segments, rest = divmod(length, segment)
    step = jax.checkpoint(step, prevent_cse=False)
    replayed = jax.checkpoint(lambda state, _: _scan(step, state, segment), prevent_cse=False)

    def shown(state: Any, _: None) -> tuple[Any, Any]:
        state, rows = replayed(state, None)
        show(state)
        return state, rows

    state, rows = _scan(shown, state, segments)
    rows = jax.tree.map(lambda x: x.reshape(segments * segment, *x.shape[2:]), rows)
    if rest:
        state, tail = _scan(step, state, rest)
        show(state)
        rows = jax.tree.map(lambda *parts: jnp.concatenate(parts), rows, tail)
    return state, rows
