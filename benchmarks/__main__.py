"""List, run, redraw and compare the paper's experiments and the performance benchmarks."""

import argparse
import dataclasses
import importlib
import json
from pathlib import Path

import jax

from benchmarks import experiment
from benchmarks.compare import comparison
from benchmarks.experiment import PRESETS, Experiment, Setup

_MODULES = {
    "paper": ("formulas", "traces", "efficiency", "bouncy", "limits", "sweep"),
    "performance": (
        "outside",
        "generated",
        "contest",
        "hierarchies",
        "fields",
        "modes",
        "missed_modes",
        "refits",
        "stan",
        "many_chains",
        "transformed",
        "layer_cost",
        "generality",
        "throughput",
        "thinning",
        "scaling",
    ),
}


def groups() -> dict[str, list[Experiment]]:
    return {
        group: [
            found
            for module in modules
            for found in importlib.import_module(f"benchmarks.{group}.{module}").EXPERIMENTS
        ]
        for group, modules in _MODULES.items()
    }


def _positive(text: str) -> int:
    if not text.isdigit() or not int(text):
        raise argparse.ArgumentTypeError(f"must be a positive integer, got {text!r}")
    return int(text)


def _seeds(text: str) -> range:
    first, _, end = text.partition(":")
    are_numbers = first.isdigit() and (end or "0").isdigit()
    if are_numbers and (seeds := range(int(first), int(end or int(first) + 1))):
        return seeds
    raise argparse.ArgumentTypeError(f"must be a seed, or a range such as 0:100, got {text!r}")


def _compared(paths: list[str], experiments: list[Experiment]) -> str:
    if len(paths) != 2 or not all(Path(path).is_file() for path in paths):
        raise ValueError("compare needs two saved files, such as results/quick/generated.json")
    before, after = (json.loads(Path(path).read_text()) for path in paths)
    readers = {each.name: each.outcomes for each in experiments if each.outcomes}
    if (name := before.get("experiment")) not in readers or name != after.get("experiment"):
        raise ValueError(f"compare needs two runs of the same one of {', '.join(readers)}")
    notes = [
        f"The runs differ in their {entry}: {before[entry]}, and then {after[entry]}.\n"
        for entry in ("preset", "device", "versions")
        if before[entry] != after[entry]
    ]
    return "".join(notes) + comparison(
        *(readers[name](each["results"]) for each in (before, after))
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add(
        "command",
        choices=("list", "run", "show", "compare"),
        help="show redraws from the saved numbers; compare takes two of those files, older first",
    )
    add("names", nargs="*", default=["paper"], help="experiments, or paper (default), performance")
    add("--preset", choices=PRESETS, default="quick", help="tiny only checks that the code runs")
    add("--precision", choices=("float32", "float64"), default="float64")
    add("--seed", type=int, default=0)
    add("--out", type=Path, help="the folder for numbers and figures; results/PRESET by default")
    add("--posteriordb", type=Path, help="a clone of posteriordb, for the real posteriors")
    add("--only", default="", help="run only the parts whose names match this regular expression")
    add("--keys", type=_positive, help="for each outside model or generated target")
    add("--targets", type=_seeds, help="the seeds of generated targets, such as 0:100, or 7")
    add("--jobs", type=_positive, help="calls of those two at once; by default one on each core")
    add("--redo", action="store_true", help="run finished parts again")
    options = parser.parse_intermixed_args(arguments)

    known = groups()
    if options.command == "list":
        for group, members in known.items():
            print(group, *(f"  {each.name:20} {each.about}" for each in members), sep="\n")
        return
    if options.command == "compare":
        try:
            print(_compared(options.names, known["performance"]))
        except ValueError as error:
            parser.error(str(error))
        return
    known |= {each.name: [each] for members in known.values() for each in members}
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"there is no experiment {unknown[0]!r}; see `python -m benchmarks list`")
    if options.posteriordb and not (options.posteriordb / "posterior_database").is_dir():
        parser.error(f"--posteriordb {options.posteriordb} has no posterior_database folder")

    jax.config.update("jax_enable_x64", options.precision == "float64")
    setup = Setup(
        **{field.name: getattr(options, field.name) for field in dataclasses.fields(Setup)}
    )
    folder = options.out or Path("results") / options.preset
    print(f"Device: {jax.devices()[0].device_kind}. Files go to {folder}.")
    for each in (each for name in options.names for each in known[name]):
        if options.command == "run":
            experiment.run(each, setup, folder, options.only, options.redo)
        elif (folder / f"{each.name}.json").exists():
            experiment.show(each, folder)
        else:
            print(f"{each.name} has not been run")


if __name__ == "__main__":
    main()
