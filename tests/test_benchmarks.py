import json

import pytest

from benchmarks import experiment
from benchmarks.experiment import Experiment, Setup

pytest.importorskip("matplotlib")
from benchmarks.__main__ import groups, main

EXPERIMENTS = [each for members in groups().values() for each in members]


@pytest.mark.slow
@pytest.mark.parametrize("each", EXPERIMENTS, ids=lambda each: each.name)
def test_every_experiment_runs_at_a_tiny_size(each, tmp_path, capsys):
    main(["run", each.name, "--preset", "tiny", "--out", str(tmp_path)])
    stored = json.loads((tmp_path / f"{each.name}.json").read_text())
    assert stored["results"] and {"device", "versions", "seed", "settings"} <= stored.keys()
    assert (tmp_path / f"{each.name}.png").exists() == (each.draw is not None)
    assert ("| ---" in capsys.readouterr().out) == (each.table is not None)


@pytest.mark.extras
def test_finished_parts_survive_an_interruption(tmp_path):
    calls = []

    def part(name):
        calls.append(name)
        if calls == ["a", "b"]:
            raise KeyboardInterrupt
        return name

    toy = Experiment(
        "toy", "", lambda setup: {}, lambda *_: ((n, lambda n=n: part(n)) for n in "abc")
    )
    with pytest.raises(KeyboardInterrupt):
        experiment.run(toy, Setup(), tmp_path)
    experiment.run(toy, Setup(), tmp_path)
    assert calls == ["a", "b", "b", "c"]
    with pytest.raises(ValueError, match="another seed"):
        experiment.run(toy, Setup(seed=1), tmp_path)
