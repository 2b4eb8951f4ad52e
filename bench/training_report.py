"""Write docs/training_benchmarks.md from the stored results: `python -m bench.training_report`."""

import itertools
from pathlib import Path
from statistics import mean

from bench import training_constrained_report
from bench.report import load, table

PAGE = Path(__file__).parents[1] / "docs" / "training_benchmarks.md"
STRETCH = 50  # steps between evaluations
ADAMW, MUON, SHORT_MUON = "AdamW with decay", "Muon with decay", "Muon with decay, 300 steps"
MATRIX_OPTIMIZERS = "`accelerated_muon`", "`accelerated_shampoo`"
TIMED = ADAMW, "Schedule-free AdamW", MUON, "`accelerated_adamw`", *MATRIX_OPTIMIZERS
TITLES = {
    "transformer": "Transformer",
    "cnn": "CNN",
    "mlp": "MLP",
    "wide transformer": "Wide transformer",
    "gru": "GRU",
}

TEXT = """\
# Training benchmarks

How the optimizers of [`fg.optim`](training.md) compare with optax's on five small networks, each
trained for 600 steps on a CPU. The results may not carry over to large models. The last section is on
[training under constraints](#under-constraints).

The two matrix optimizers, `accelerated_muon` and `accelerated_shampoo`, run with their defaults and
`weight_decay=0.1`, and only their rate is tuned.
**The wide transformer and the GRU had no part in choosing their rules or defaults,** so trust those
columns most. Every figure is from the mean held-out loss of three seeds.

## Steps

The steps needed to reach the loss that tuned AdamW has after 600. Bold marks the best in a column, and a
dash means that the loss was not reached.

{steps}

The steps needed to reach the loss that tuned Muon has after 600:

{steps_to_muon}

## Time

How many times as fast as AdamW each optimizer reaches AdamW's loss, by the clock. Below 1 it is slower.

{speed}

Milliseconds for a step, gradient included:

{milliseconds}

A matrix optimizer's own work does not grow with the batch. It counts most where the gradient is cheap,
as on the MLP.

## Loss at the end

The cross-entropy after 600 steps, ± half the range of the seeds. The two `accelerate` rows are not tuned:
one wraps optax's Muon with every default, and the other follows
[the manual](training.md#wrapping-your-own-learner). An empty cell was not run.

{losses}

## Memory

The optimizer's state, in copies of the parameters. A bfloat16 row passes that as `mu_dtype`, and as
`root_dtype` where there is one. In brackets is what this adds to the loss at the end, at the
same rate. Compare it with the range of the seeds above.

{memory}

## Method

{tasks}

- **Data.** The text is the source of Python's standard library, in batches of 32 windows of 32
  characters. MNIST-1D has 40,000 training examples, in batches of 128. Tuning reads a validation set, and
  the tables report a separate held-out set. No window of either occurs in the training text. A seed fixes
  the first parameters and the batches for every optimizer.
- **Tuning on a task** uses the first seed. The rate is doubled or halved until the best lies between two
  others. The matrix optimizers get four runs for that. Muon gets nine, and any other with a rate seven.
  Those left over each change one more setting, such as the warm-up or the momentum. On the wide transformer
  they get four, and keep their other settings from the narrow one. `bench/training_optimizers.py` lists the
  changes, and `bench/results/training.json` has every trial.
- **The matrix optimizers' rules and defaults** were chosen in hundreds of short runs on the
  transformer, the CNN and the MLP. The peers had no such search, so those three columns
  favour `fg.optim`.
- **Muon with decay** is `optax.contrib.muon` with a linear decay. It gives Adam the same leaves as
  `accelerated_muon` does.
- **Steps.** An optimizer with a decay is tuned for its length, and only the end of its run counts. Muon's
  figure is interpolated between its runs of 300 and 600 steps. The others are evaluated every 50 steps of
  one run, and their mean curve is interpolated.
- **Time** is CPU time on one core of an AMD EPYC, without compiling. The optimizers take turns at the first
  100 steps of a run, and the least time counts. Shampoo refreshes its roots more often in the first 50, so
  those are timed apart: the speed-up counts them, and the milliseconds are those of the later steps.

`taskset -c 0 python -m bench.training` takes about 40 minutes, and writes the results and this page.
`--train shampoo` trains only the optimizers with that word in their name, and `--train` alone only times the
steps. It ran with {versions}.

{constrained}"""  # noqa: E501
MODELS = {
    "transformer": ("Two pre-norm blocks of width 64, with two heads", "Text"),
    "cnn": ("Three strided convolutions of 32 channels, and a dense layer", "MNIST-1D"),
    "mlp": ("Two hidden layers of 128", "MNIST-1D"),
    "wide transformer": ("Two blocks of width 96, with three heads", "Text"),
    "gru": ("One gated recurrent layer of 64", "Text"),
}


def curve(result):
    """The mean held-out loss by step."""
    return {int(step): mean(losses) for step, losses in result["held_out"].items()}


def steps_to(target, losses):
    """Where a curve first reaches the target, by linear interpolation; None if it never does."""
    points = sorted(losses.items())
    if points[0][1] <= target:
        return points[0][0]
    for (before, high), (after, low) in itertools.pairwise(points):
        if low <= target:
            return before + (after - before) * (high - target) / (high - low)
    return None


def steps_to_match(peer, name, results):
    """The steps to the peer's last loss, and whether that is only a bound."""
    losses = curve(results[name]) | (curve(results[SHORT_MUON]) if name == MUON else {})
    steps = steps_to(curve(results[peer])[600], losses)
    return steps, steps == min(losses) and name != peer


def seconds(name, results):
    """The time to AdamW's last loss; None if it is not reached."""
    steps, result = steps_to_match(ADAMW, name, results)[0], results[name]
    first, later = result["first_step_seconds"], result["step_seconds"]
    return steps and STRETCH * first + (steps - STRETCH) * later


# A cell is its text, and a score of which the least is bold, or None.


def steps_cell(name, results, peer=ADAMW):
    steps, is_bound = steps_to_match(peer, name, results)
    return ("–", None) if steps is None else (f"{'≤ ' * is_bound}{steps:.0f}", steps)


def speed_cell(name, results):
    own, is_bound = seconds(name, results), steps_to_match(ADAMW, name, results)[1]
    if own is None:
        return "–", None
    return f"{'≥ ' * is_bound}{seconds(ADAMW, results) / own:.2f}", own


def milliseconds_cell(name, results):
    return f"{1e3 * results[name]['step_seconds']:.2f}", None


def loss_cell(name, results):
    last = results[name]["held_out"]["600"]
    return f"{mean(last):.3f} ± {(max(last) - min(last)) / 2:.3f}", mean(last)


def memory_cell(name, results):
    text, wide = f"{results[name]['copies']:.1f}", name.removesuffix(", bfloat16")
    if wide != name:
        text += f" ({curve(results[name])[600] - curve(results[wide])[600]:+.3f})"
    return text, None


def by_task(tasks, names, cell):
    """A table with a row for each optimizer and a column for each task."""
    rows = {name: {"Optimizer": name} | dict.fromkeys(TITLES.values()) for name in names}
    for key, title in TITLES.items():
        results = tasks[key]["optimizers"]
        cells = {name: cell(name, results) for name in names if name in results}
        best = min((score for _, score in cells.values() if score is not None), default=None)
        for name, (text, score) in cells.items():
            rows[name][title] = f"**{text}**" if score is not None and score == best else text
    return table(list(rows.values()))


def page() -> str:
    """The whole page, as Markdown."""
    stored = load("training")
    tasks = stored["tasks"]
    run = dict.fromkeys(name for task in tasks.values() for name in task["optimizers"])
    others = [name for name in run if name not in TIMED and "," not in name]
    sizes = [name + kind for name in MATRIX_OPTIMIZERS for kind in ("", ", bfloat16")]
    models = [
        {"Task": TITLES[key], "Model": model, "Parameters": f"{tasks[key]['parameters']:,}"}
        | {"Data": data}
        for key, (model, data) in MODELS.items()
    ]
    return TEXT.format(
        steps=by_task(tasks, TIMED[1:], steps_cell),
        steps_to_muon=by_task(tasks, MATRIX_OPTIMIZERS, lambda *case: steps_cell(*case, MUON)),
        speed=by_task(tasks, TIMED[1:], speed_cell),
        milliseconds=by_task(tasks, [ADAMW, MUON, *MATRIX_OPTIMIZERS], milliseconds_cell),
        losses=by_task(tasks, [*TIMED, *others], loss_cell),
        memory=by_task(tasks, [ADAMW, MUON, *sizes], memory_cell),
        tasks=table(models),
        versions=", ".join(f"{name} {version}" for name, version in stored["versions"].items()),
        constrained=training_constrained_report.section(),
    )


def headline() -> str:
    """The README's figures. They count steps, so timing the steps again leaves them true."""
    tasks = [task["optimizers"] for task in load("training")["tasks"].values()]
    gains = [600 / steps_to_match(ADAMW, name, r)[0] for r in tasks for name in MATRIX_OPTIMIZERS]
    return f"{min(gains):.1f} to {max(gains):.1f} times as fast in steps"


def main():
    PAGE.write_text(page(), encoding="utf-8")


if __name__ == "__main__":
    main()
