"""`fg.optim.constrained` against two baselines: `python -m bench.training_constrained`.

It measures loss and feasibility, not time. docs/training_benchmarks.md has the method and results.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import fgjax as fg
from bench import training_report
from bench.report import save
from bench.training_constrained_tasks import AIM, TASKS, exact_optimum

SEEDS = (0, 1, 2)
RATES = 10.0 ** np.arange(-3, 2.1, 0.5)
LEARNERS = {
    "`accelerated_adamw(0.02)`": lambda steps: fg.optim.accelerated_adamw(0.02),
    "Adam, from 0.02 down to 0": lambda steps: optax.adam(optax.linear_schedule(0.02, 0, steps)),
}


def allowed(task):
    return fg.sets.NonNegative() if task.limit else fg.sets.Simplex()


# Each method gives an optimizer that takes `constraints=`, and what it adds to the loss.
def ours(task, learner, rate, zeros):
    optimizer = fg.optim.constrained(learner, zeros, rate, allowed(task))
    return optimizer, lambda state, c: fg.optim.multipliers(state) @ c


def descent_ascent(task, learner, rate, zeros):
    project = allowed(task).project

    def update(gradient, state, params, constraints):
        updates, inner = learner.update(gradient, state["inner"], params)
        return updates, {"inner": inner, "prices": project(state["prices"] + rate * constraints)}

    def init(params):
        return {"inner": learner.init(params), "prices": project(zeros)}

    return optax.GradientTransformationExtraArgs(init, update), lambda state, c: state["prices"] @ c


def fixed_penalty(task, learner, weight, zeros):
    def added(state, c):
        if task.limit:
            return weight * jax.nn.relu(c).sum()
        return c.mean() + weight * jax.nn.relu(c - c.mean()).mean()

    return optax.with_extra_args_support(learner), added


METHODS = {"`constrained`": ours, "Descent-ascent": descent_ascent, "Fixed penalty": fixed_penalty}


def trained(task, method, learner, rate, seed, rows):
    """The loss and the largest limited value, on the training rows and on the held-out ones."""
    params = task.init(jax.random.key(seed))
    zeros = jnp.zeros_like(task.terms(params, task.train)[1])
    optimizer, added = method(task, learner(task.steps), rate, zeros)

    def step(carry, rows):
        params, state = carry

        def objective(params):
            loss, values = task.terms(params, task.batch(rows))
            c = values - AIM * (task.limit or 0)
            return loss + added(state, c), c

        gradient, c = jax.grad(objective, has_aux=True)(params)
        updates, state = optimizer.update(gradient, state, params, constraints=c)
        return (optax.apply_updates(params, updates), state), None

    (params, state), _ = jax.lax.scan(step, (params, optimizer.init(params)), rows)
    if isinstance(learner(task.steps).init(params), fg.optim.OptimizerState):
        params = fg.optim.eval_params(state, params)
    figures = {}
    for name, data in ("train", task.train), ("held out", task.held_out):
        loss, values = task.terms(params, data)
        figures[f"{name} loss"] = loss if task.limit else loss + values.max()
        figures[f"{name} value"] = values.max()
    return figures


def sweep(task, method, learner, rates=RATES, seeds=SEEDS):
    """Each figure, by rate and then by seed."""
    rows = np.stack([task.rows(seed) for seed in seeds])
    over_seeds = jax.vmap(lambda *args: trained(task, method, learner, *args), (None, 0, 0))
    figures = jax.jit(jax.vmap(over_seeds, (0, None, None)))(rates, np.array(seeds), rows)
    return {name: np.asarray(x, float).round(5).tolist() for name, x in figures.items()}


def main():
    tasks = {}
    for title, build in TASKS.items():
        task = build()
        runs = {
            name: {each: sweep(task, method, learner) for each, learner in LEARNERS.items()}
            for name, method in METHODS.items()
        }
        optimum = exact_optimum(task) if len(task.sizes) == 2 else None
        tasks[title] = {"limit": task.limit, "steps": task.steps, "optimum": optimum, "runs": runs}
    save("training_constrained", {"jax": jax.__version__, "rates": RATES.tolist(), "tasks": tasks})
    training_report.main()


if __name__ == "__main__":
    main()
