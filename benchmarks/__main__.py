"""List, run, redraw and compare the paper's experiments and the performance benchmarks."""

import argparse
import dataclasses
import importlib
import json
import os
from pathlib import Path

import jax

from benchmarks import experiment
from benchmarks.compare import comparison
from benchmarks.experiment import PRESETS, Experiment, Setup

_MODULES = {
    "paper": ("formulas", "traces", "efficiency", "bouncy", "limits", "sweep"),
    "performance": (
        "outside",
        "waits",
        "generated",
        "flags",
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
    "accelerator": ("gpu",),
}


def _experiments(group: str, module: str) -> list[Experiment]:
    return importlib.import_module(f"benchmarks.{group}.{module}").EXPERIMENTS


def _group(name: str) -> list[Experiment]:
    return [each for module in _MODULES[name] for each in _experiments(name, module)]


def groups() -> dict[str, list[Experiment]]:
    return {name: _group(name) for name in _MODULES}


def _named(name: str) -> list[Experiment]:
    """A group, or one experiment. Its own module is tried first, so no other's imports matter."""
    if name in _MODULES:
        return _group(name)
    places = [(group, module) for group, modules in _MODULES.items() for module in modules]
    for place in sorted(places, key=lambda place: place[1] != name):
        if found := [each for each in _experiments(*place) if each.name == name]:
            return found
    return []


def _setup(options: argparse.Namespace, each: Experiment) -> Setup:
    preset = options.preset or each.preset
    defaults = Setup(preset, each.precision, minutes=each.minutes[PRESETS.index(preset)])
    given = {field.name: getattr(options, field.name) for field in dataclasses.fields(Setup)}
    return dataclasses.replace(defaults, **{k: v for k, v in given.items() if v is not None})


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
    add("--preset", choices=PRESETS, help="quick, but full for gpu; tiny only checks the code")
    add("--precision", choices=("float32", "float64"), help="float64, but float32 for gpu")
    add("--minutes", type=_positive, help="of wall time; sweep and gpu have a default")
    add("--seed", type=int, default=0)
    add("--out", type=Path, help="the folder for numbers and figures; results/PRESET by default")
    add("--posteriordb", type=Path, help="a clone of posteriordb, for the real posteriors")
    add("--only", default="", help="run only the parts whose names match this regular expression")
    add("--keys", type=_positive, help="for each outside model or generated target")
    add("--targets", type=_seeds, help="the seeds of generated targets, such as 0:100, or 7")
    add(
        "--jobs",
        type=_positive,
        help="calls on generated targets at once; by default one on each core",
    )
    add("--redo", action="store_true", help="run finished parts again")
    options = parser.parse_intermixed_args(arguments)

    if options.command == "list":
        for group, members in groups().items():
            print(group, *(f"  {each.name:20} {each.about}" for each in members), sep="\n")
        return
    if options.command == "compare":
        try:
            print(_compared(options.names, _group("performance")))
        except ValueError as error:
            parser.error(str(error))
        return
    named = {name: _named(name) for name in options.names}
    if unknown := [name for name, found in named.items() if not found]:
        parser.error(f"there is no experiment {unknown[0]!r}; see `python -m benchmarks list`")
    if options.posteriordb and not (options.posteriordb / "posterior_database").is_dir():
        parser.error(f"--posteriordb {options.posteriordb} has no posterior_database folder")

    # Parts run in processes of their own, for which this one must leave a GPU's memory free.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    print(f"Device: {jax.devices()[0].device_kind}.")
    for each in (each for found in named.values() for each in found):
        setup = _setup(options, each)
        folder = options.out or Path("results") / setup.preset
        print(f"The files of {each.name} are in {folder}.")
        if options.command == "run":
            jax.config.update("jax_enable_x64", setup.precision == "float64")
            experiment.run(each, setup, folder, options.only, options.redo)
        elif (folder / f"{each.name}.json").exists():
            experiment.show(each, folder)
        else:
            print(f"{each.name} has not been run")


if __name__ == "__main__":
    main()
