"""The campaign's counts, and their tables in the manual."""

import collections
import pathlib
import re

from bench.report import table
from bench.soundness.trial import AS_DRAWN, FAMILIES

PAGE = pathlib.Path(__file__).parents[2] / "docs" / "soundness.md"
TABLES = ("by group", "by kind", "by transformation")


def rows_of(trial, results):
    """For each problem, its labels and what it adds to each count."""
    labels = {"group": FAMILIES[trial.name].group, "family": f"{trial.name} ({trial.form})"}
    labels |= {"precision": trial.dtype, "call": trial.call}
    return [
        labels
        | {key: result.problem[key] for key in ("kind", "transformation")}
        | {"problems": 1}
        | result.outcome
        for result in results
    ]


def totals(rows, *labels):
    """The counts, added up over all but these labels."""
    sums = collections.defaultdict(collections.Counter)
    for row in rows:
        counts = {key: int(value) for key, value in row.items() if isinstance(value, int)}
        sums[tuple(row[label] for label in labels)].update(counts)
    return [dict(zip(labels, key, strict=True)) | counts for key, counts in sums.items()]


def by_family(rows):
    """Of the problems as drawn, in a batch, so that a new transformation changes none of these."""
    drawn = (row for row in rows if (row["transformation"], row["call"]) == (AS_DRAWN, "batch"))
    return totals(drawn, "family", "precision")


def summary(rows):
    return {
        "by group": totals(rows, "group", "precision", "call"),
        "by kind": totals(rows, "kind"),
        "by transformation": totals(rows, "transformation"),
        "by family": by_family(rows),
    }


def against(stored, rows):
    """How many end with the right status, in each family that both runs have in the same number."""

    def key(row):
        return row["family"], row["precision"], row["problems"]

    before = {key(row): row["right status"] for row in stored["by family"]}
    return [
        {"family": row["family"], "precision": row["precision"]}
        | {"stored": before[key(row)], "now": row["right status"]}
        for row in by_family(rows)
        if key(row) in before
    ]


def page(results):
    """The manual's page, with these results between its marks."""
    text = PAGE.read_text("utf-8")
    for name in TABLES:
        rows = [
            {key[0].upper() + key[1:]: value for key, value in row.items()}
            for row in results.get(name, [])
        ]
        marked = f"(?<=<!-- {name} -->\n).*?(?=<!-- /{name} -->)"
        text = re.sub(marked, (table(rows) if rows else "Not measured.") + "\n", text, flags=re.S)
    return text
