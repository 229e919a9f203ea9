"""The default call against the peers that suit a GPU, each at its best number of chains."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from benchmarks import peers, yardstick
from benchmarks.accelerator.targets import TARGETS
from benchmarks.experiment import Setup, markdown
from benchmarks.ours import ours
from benchmarks.process import within

_PEERS = {
    "ChEES": peers.blackjax_chees,
    "MEADS": peers.blackjax_meads,
    "LAPS": peers.blackjax_laps,
    "NUTS": peers.blackjax_shared_nuts,
}
_US = "stereojax"
SAMPLERS = (_US, *_PEERS)
_MEASURES = {"seconds": "sampling", "whole_seconds": "whole call"}


def _peer(
    name: str, case: yardstick.Case, seed: int, num_chains: int, num_warmup: int, num_draws: int
) -> dict[str, Any]:
    """Like ours, it has full precision, and its sampling ends with the draws on the host."""
    starts = np.random.default_rng(seed).uniform(-2, 2, (num_chains, case.dimension))
    first, second, third = jax.random.split(jax.random.key(seed), (3, num_chains))
    started = time.perf_counter()
    with jax.default_matmul_precision("highest"):
        peer: Any = _PEERS[name](case.logdensity, num_chains, num_warmup, num_draws)
        if name in ("ChEES", "MEADS"):
            starts = peers.near_the_bulk(case.logdensity, first, starts, num_warmup // 2)
        chains = jax.block_until_ready(peer.warm_up(second, starts)[0])
        draw = peer.draw.lower(third, chains).compile()
    ready = time.perf_counter()
    draws = np.asarray(draw(third, chains)[0])
    ended = time.perf_counter()
    return yardstick.scored(case, draws, seconds=ended - ready, whole_seconds=ended - started)


def _runs(
    setup: Setup, settings: dict[str, Any], target: str, name: str, deadline: float
) -> Iterator[dict[str, Any]]:
    """One for each number of chains, while there is time for a run as long as the last."""
    jax.config.update("jax_enable_x64", setup.precision == "float64")
    if name != _US:
        __import__("blackjax")  # no sampler is charged for its imports
    case, last = TARGETS[target](), 0.0
    for num_chains in settings["chains"][target]:
        if (started := time.time()) + last > deadline:
            return
        jax.clear_caches()
        num_draws = settings["draws"] // num_chains
        if name == _US:
            sizes = {"num_chains": num_chains, "num_draws": num_draws}
            run = ours(case, setup.seed, devices=jax.devices()[:1], **sizes)
        else:
            run = _peer(name, case, setup.seed, num_chains, settings["num_warmup"], num_draws)
        yield {str(num_chains): run}
        last = time.time() - started


def run(setup: Setup, settings: dict[str, Any], target: str, seconds: float) -> dict[str, Any]:
    """Each sampler has a process of its own, and an equal share of the time that is left.

    Ours goes last, so that it cannot take time from a peer.
    """
    deadline, found = time.time() + seconds, {}
    for number, name in enumerate(reversed(SAMPLERS)):
        share = (deadline - time.time()) / (len(SAMPLERS) - number)
        found[name] = within(share, _runs, setup, settings, target, name, time.time() + share)
    return found


def _best(entry: dict[str, Any], per: str) -> tuple[float, str | None]:
    """The ESS a second at the best number of chains, and that number. A wrong run has no speed."""
    runs = entry["rows"].items()
    rates = [(run["ess"] / run[per], count) for count, run in runs if run["right"]]
    return max(rates, default=(0.0, None))


def _note(entry: dict[str, Any]) -> str:
    flags = {"wrong": lambda run: not run["right"], "warned": lambda run: run.get("warned")}
    notes = [
        f"{word} with {', '.join(counts)}"
        for word, flag in flags.items()
        if (counts := [count for count, run in entry["rows"].items() if flag(run)])
    ]
    return "; ".join(notes + ([entry["failure"].partition(":")[0]] if entry["failure"] else []))


def table(results: dict[str, Any]) -> str:
    rows, ratios = [], []
    for target, entries in results.items():
        for name in SAMPLERS:
            best = [_best(entries[name], per) for per in _MEASURES]
            cells = [cell or None for pair in best for cell in pair]
            rows.append([target, name, ", ".join(entries[name]["rows"]), *cells])
            rows[-1].append(_note(entries[name]))
        ratios.append([target])
        for per in _MEASURES:
            theirs, who = max((_best(entries[name], per)[0], name) for name in _PEERS)
            rate = _best(entries[_US], per)[0]
            ratios[-1] += [rate / theirs if rate and theirs else None, who if theirs else None]

    def columns(first: str, second: str) -> list[str]:
        return [text for label in _MEASURES.values() for text in (f"{first}, {label}", second)]

    header = ["target", "sampler", "chains tried", *columns("ESS / s", "best chains"), "notes"]
    summary = markdown(["target", *columns("times the best peer", "which is")], ratios)
    return f"{markdown(header, rows)}\n\n{summary}"


def draw(results: dict[str, Any]) -> Any:
    from benchmarks import style

    title = "Effective samples per second (no mark: wrong draws, or out of time)"
    figure, (axes,) = style.grid(1, 2, title, (4, 1.2 + 0.35 * len(results)), sharey=True)
    for ax, (per, label) in zip(axes, _MEASURES.items(), strict=True):
        for name, marker in zip(SAMPLERS, style.MARKERS, strict=False):
            rates = [_best(entries[name], per)[0] or np.nan for entries in results.values()]
            ax.plot(rates, range(len(results)), marker, label=name, markersize=6)
        ax.set_xlim(left=1, right=max(ax.get_xlim()[1] * 1.5, 10))
        ax.set(xscale="log", title=label, ylim=(len(results) - 0.5, -0.5))
        ax.set_yticks(range(len(results)), list(results))
        ax.grid(axis="y", alpha=0.3)
    style.shared_legend(figure, axes[0])
    return figure
