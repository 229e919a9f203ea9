"""List, run and redraw the paper's experiments and the performance benchmarks."""

import argparse
import importlib
from pathlib import Path

import jax

from benchmarks import experiment
from benchmarks.experiment import PRESETS, Experiment, Setup

_MODULES = {
    "paper": ("formulas", "traces", "efficiency", "bouncy", "limits", "sweep"),
    "performance": (
        "contest",
        "hierarchies",
        "many_chains",
        "generality",
        "throughput",
        "thinning",
        "scaling",
        "calibration",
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


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("command", choices=("list", "run", "show"), help="show redraws from the saved numbers")
    add("names", nargs="*", default=["paper"], help="experiments, or paper (default), performance")
    add("--preset", choices=PRESETS, default="quick", help="tiny only checks that the code runs")
    add("--precision", choices=("float32", "float64"), default="float64")
    add("--seed", type=int, default=0)
    add("--out", type=Path, help="the folder for numbers and figures; results/PRESET by default")
    add("--posteriordb", type=Path, help="a clone of posteriordb, for the real posteriors")
    add("--only", default="", help="run only the parts whose names match this regular expression")
    add("--redo", action="store_true", help="run finished parts again")
    options = parser.parse_intermixed_args(arguments)

    known = groups()
    if options.command == "list":
        for group, members in known.items():
            print(group, *(f"  {each.name:20} {each.about}" for each in members), sep="\n")
        return
    known |= {each.name: [each] for members in known.values() for each in members}
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"there is no experiment {unknown[0]!r}; see `python -m benchmarks list`")
    if options.posteriordb and not (options.posteriordb / "posterior_database").is_dir():
        parser.error(f"--posteriordb {options.posteriordb} has no posterior_database folder")

    jax.config.update("jax_enable_x64", options.precision == "float64")
    setup = Setup(options.preset, options.precision, options.seed, options.posteriordb)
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
