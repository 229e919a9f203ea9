import json
import types
import zipfile

import pytest

from benchmarks import experiment
from benchmarks.experiment import Experiment, Setup
from tests.interop import schools

pytest.importorskip("matplotlib")
from benchmarks.__main__ import groups, main
from benchmarks.performance import outside

TESTED_APART = "outside", "stan", "gpu"
EXPERIMENTS = [x for members in groups().values() for x in members if x.name not in TESTED_APART]


@pytest.mark.slow
@pytest.mark.parametrize("each", EXPERIMENTS, ids=lambda each: each.name)
def test_every_experiment_runs_at_a_tiny_size(each, tmp_path, capsys):
    main(["run", each.name, "--preset", "tiny", "--out", str(tmp_path)])
    stored = json.loads((tmp_path / f"{each.name}.json").read_text())
    assert stored["results"] and {"device", "versions", "seed", "settings"} <= stored.keys()
    assert (tmp_path / f"{each.name}.png").exists() == (each.draw is not None)
    assert ("| ---" in capsys.readouterr().out) == (each.table is not None)
    assert "crashed" not in str(stored["results"])


@pytest.mark.slow
def test_outside_models_run_from_a_clone(tmp_path, capsys):
    pytest.importorskip("nutpie")
    root = tmp_path / "posterior_database"
    for folder in ("posteriors", "models/pymc", "data/data"):
        (root / folder).mkdir(parents=True)
    about = json.dumps({"model_name": "mean", "data_name": "few"})
    (root / "posteriors/kidiq-kidscore_interaction.json").write_text(about)
    (root / "models/pymc/mean.py").write_text(
        "def make_model(data) -> pm.Model:\n"
        "    with pm.Model() as model:\n"
        "        pm.Normal('y', pm.Normal('mean'), observed=data['y'] / 2)\n"
        "    return model\n"
    )
    with zipfile.ZipFile(root / "data/data/few.json.zip", "w") as archive:
        archive.writestr("few.json", json.dumps({"y": [1, 2, 6]}))
    folders = ["--posteriordb", str(tmp_path), "--out", str(tmp_path)]
    main(["run", "outside", "--preset", "tiny", *folders])
    (pair,) = json.loads((tmp_path / "outside.json").read_text())["results"].values()
    assert [run["failure"] for run in pair.values()] == [None, None]
    assert pair["stereojax"]["gap"] < 4.5 and pair["stereojax"]["stages"]["compiling"] > 0
    main(["compare", *[str(tmp_path / "outside.json")] * 2])
    assert "| CPU seconds | 1/1 | 1 |" in capsys.readouterr().out


@pytest.mark.slow
def test_stan_programs_run_from_a_clone(tmp_path, capsys):
    pytest.importorskip("stanli")
    (folder := tmp_path / "posterior_database/data/data").mkdir(parents=True)
    with zipfile.ZipFile(folder / "eight_schools.json.zip", "w") as archive:
        data = {"J": 8, "y": schools.Y.tolist(), "sigma": schools.SIGMA.tolist()}
        archive.writestr("eight_schools.json", json.dumps(data))
    main(
        ["run", "stan", "--preset", "tiny", "--posteriordb", str(tmp_path), "--out", str(tmp_path)]
    )
    (runs,) = json.loads((tmp_path / "stan.json").read_text())["results"].values()
    assert all(run["ess"] >= 0 for run in runs.values())
    assert "geometric mean" in capsys.readouterr().out


@pytest.mark.extras
def test_a_capped_call_is_never_left_out_of_a_mean_in_silence():
    done = {"failure": None, "seconds": 10, "sampling_seconds": 1, "ess": 100, "gap": 1}
    done["evaluations"] = 1000
    peer = done | {"r_hat": 1.0, "divergences": 0}
    results = {
        "arK-arK/0": {"stereojax": done | {"warnings": []}, "nutpie": peer},
        "dogs-dogs/0": {"stereojax": {"failure": "capped on time", "seconds": 40}, "nutpie": peer},
    }
    table = outside.EXPERIMENTS[0].table(results, {})
    assert "CPU seconds | 2/2 | 2 | 4 | dogs-dogs counted as far as it got: capped on time" in table
    assert "whole call | 1/2 | 1 | 1 | dogs-dogs left out: capped on time" in table


@pytest.mark.extras
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run generated --targets 5:2", "--targets: must be a seed"),
        ("run generated --keys 0", "--keys: must be a positive"),
        ("compare one.json", "two saved files"),
    ],
)
def test_a_bad_argument_is_named(arguments, message, capsys):
    with pytest.raises(SystemExit):
        main(arguments.split())
    assert message in capsys.readouterr().err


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


@pytest.mark.extras
def test_no_part_begins_after_the_budget_and_a_rerun_goes_on(tmp_path, monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(experiment, "time", types.SimpleNamespace(monotonic=lambda: clock[0]))

    def part():
        clock[0] += 40
        return 1

    toy = Experiment("toy", "", lambda setup: {}, lambda *_: ((name, part) for name in "abc"))
    for done in ("ab", "abc"):
        experiment.run(toy, Setup(minutes=1), tmp_path)
        assert "".join(json.loads((tmp_path / "toy.json").read_text())["results"]) == done
    assert capsys.readouterr().out == "toy: its time is up, and 1 parts are still to run\n"
