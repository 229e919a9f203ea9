"""Say which differences between two saved runs exceed the noise between keys."""

from collections import Counter, defaultdict
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from benchmarks.experiment import markdown

_LEVEL = 0.05  # the chance, for each measure, that noise alone marks its mean; or any target


class Outcome(NamedTuple):
    """One call."""

    target: str
    key: str
    verdict: str
    measures: dict[str, float | None]  # positive, or else missing


def _pairs(before: list[Outcome], after: list[Outcome]) -> list[tuple[Outcome, Outcome]]:
    old = {each[:2]: each for each in before}
    return [(old[each[:2]], each) for each in after if each[:2] in old]


def _measure(name: str, pairs: list[tuple[Outcome, Outcome]]) -> list[Any]:
    logs: dict[str, list[Any]] = defaultdict(list)
    for pair in pairs:
        if all(values := [each.measures[name] for each in pair]):
            logs[pair[0].target].append(np.log(values))  # type: ignore[arg-type]
    num_used = sum(map(len, logs.values()))
    row: list[Any] = [name, f"{num_used}/{len(pairs)}"]
    if not logs:
        return [*row, None, None, "unknown", "unknown"]
    changes = {target: float(np.mean(np.diff(each))) for target, each in logs.items()}
    ratio = float(np.exp(mean := np.mean(list(changes.values()))))
    squares = {target: len(each) * np.var(each, axis=0).sum() for target, each in logs.items()}
    if not (freedom := 2 * (num_used - len(logs))):
        return [*row, ratio, None, "unknown: run with --keys 2 or more", "unknown"]
    pooled = sum(squares.values()) / freedom
    # Noise differs much among targets, so none is held to less than its own.
    own = {target: squares[target] / max(2 * len(each) - 2, 1) for target, each in logs.items()}
    errors = {target: (2 * max(pooled, own[target]) / len(logs[target])) ** 0.5 for target in logs}
    of_mean = np.sqrt(sum(2 * pooled / len(each) for each in logs.values())) / len(logs)
    for_one, for_all = stats.t.isf(_LEVEL / 2 / np.array([1, len(logs)]), freedom)
    moved = [
        f"{target} ×{np.exp(change):.3g}"
        for target, change in sorted(changes.items(), key=lambda item: item[1])
        if abs(change) > for_all * errors[target] + 1e-9
    ]
    beyond = "yes" if abs(mean) > for_one * of_mean + 1e-9 else "no"
    return [*row, ratio, float(np.exp(pooled**0.5)), beyond, ", ".join(moved) or "none"]


def _verdicts(pairs: list[tuple[Outcome, Outcome]]) -> list[list[Any]]:
    """McNemar's exact test: under noise, as many calls gain a verdict as lose it."""
    old, new = (Counter(pair[side].verdict for pair in pairs) for side in (0, 1))
    rows = []
    for verdict in sorted(old | new):
        gained = [f"{b.target}/{b.key}" for a, b in pairs if b.verdict == verdict != a.verdict]
        changed = len(gained) + sum(a.verdict == verdict != b.verdict for a, b in pairs)
        is_beyond = changed and stats.binomtest(len(gained), changed).pvalue < _LEVEL
        marks = "yes" if is_beyond else "no", ", ".join(gained) or "none"
        rows.append([verdict, old[verdict], new[verdict], *marks])
    return rows


def comparison(before: list[Outcome], after: list[Outcome]) -> str:
    """Tables for the calls that both runs have."""
    if not (pairs := _pairs(before, after)):
        raise ValueError("the two runs have no call in common")
    header = ["measure", "calls with it in both", "after / before", "factor between keys"]
    header += ["beyond noise", "targets beyond noise"]
    return "\n\n".join(
        [
            f"{len(pairs)} calls are in both, of {len(before)} before and {len(after)} after.",
            markdown(header, [_measure(name, pairs) for name in pairs[0][0].measures]),
            markdown(["verdict", "before", "after", "beyond noise", "new"], _verdicts(pairs)),
        ]
    )
