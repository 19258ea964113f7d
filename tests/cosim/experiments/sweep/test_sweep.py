import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

import cosim
from cosim.experiments.sweep import journal
from cosim.experiments.sweep.cases import MOST_CASES, parse_axes, plan_sweep


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("k=0:0.3:0.1,5", [0.0, 0.1, 0.2, 0.3, 5]),
        ("k=10:30:10", [10, 20, 30]),
        ("k=[0.1, 0.9],[0,1]", [[0.1, 0.9], [0, 1]]),
        ("k=a.py:A, 'b,c', {x=1,y=2}", ["a.py:A", "b,c", {"x": 1, "y": 2}]),
    ],
)
def test_values(text, values):
    assert parse_axes([text])[0].values == values


def test_sizing_then_resuming_and_refusing(sweep, in_process):
    grid = ["--vary=battery.energy_mwh=10:40:10", "--vary=grid.epsilon=0,0.005", "--workers=1"]
    found = sweep(*grid, "--target=reliability_index>=0.9974")
    table = pd.read_csv("o/results.csv")
    short_mwh = 4 * (10 - 1000 * table["grid.epsilon"]) - table["battery.energy_mwh"]
    assert table["uncovered_mwh"].tolist() == pytest.approx(short_mwh.clip(lower=0).tolist())
    assert [size["smallest"] for size in found["target"]["sizes"]] == [30, 10]
    page = Path("o/report.html").read_text("utf-8")
    assert "<td>0.00025</td>" in page  # a MWh covers 1 / 4,000 of the load
    assert "<h2>Marginal value" in page
    assert "Varied: battery.energy_mwh (4 values), grid.epsilon (2 values). Seed 0." in page

    # None of these runs a case.
    before = Path("o/cases.jsonl").read_text()
    assert sweep(*grid, "--target=uncovered_mwh<=-1", code=1)["cases"] == found["cases"]
    assert "Did you mean 'saidi_min'" in sweep(*grid, "--metric=saidi", code=2)["error"]
    assert "--overwrite" in sweep(*grid, "--set=battery.soc=0.5", code=2)["error"]
    Path("data.csv").write_text("mw\n1\n2\n")
    assert "--overwrite" in sweep(*grid, code=2)["error"]
    assert Path("o/cases.jsonl").read_text() == before


def test_failures_lose_no_other_case(sweep):
    vary = "--vary=controller.mode=raise,=fine,crash", "--vary=battery.soc=1,7"
    found = sweep("-cmine.py:Mine", *vary, "--workers=1", code=3)
    statuses = [case["status"] for case in found["cases"]]
    assert statuses == ["fault", "invalid", "completed", "invalid", "fault", "invalid"]
    assert "code 9" in found["cases"][4]["error"]
    assert pd.read_csv("o/results.csv")["controller.mode"].iloc[2] == "'=fine"


def test_a_file_that_is_edited_meanwhile_mixes_nothing(sweep, in_process):
    Path("edit.py").write_text(
        "from pathlib import Path\n"
        "def edit(obs): Path('data.csv').write_text('mw\\n1\\n2'); return 0"
    )
    found = sweep("-cedit.py:edit", "--seeds=2", "--workers=1", code=2)
    assert "data.csv changed while" in found["error"]
    assert pd.read_csv("o/results.csv")["status"].tolist() == ["pending"] * 2


def test_any_study_and_every_seed(sweep, in_process):
    keys = {"monte_carlo.shocks": 200, "controller.states": 51}
    arguments = [f"--set={key}={value}" for key, value in keys.items()]
    found = sweep("--seeds=2", "--workers=1", *arguments, scenario="kernel")
    for seed, case in enumerate(found["cases"]):
        metrics = cosim.run("kernel", set=keys | {"seed": seed}).metrics
        assert {name: case[name] for name in metrics} == pytest.approx(metrics)


@pytest.mark.skipif(os.name != "posix", reason="it sends SIGINT")
def test_an_interrupted_sweep_resumes(sweep, in_process):
    arguments = ["-cmine.py:Mine", "--vary=controller.mode=fine,wait", "--workers=1"]
    command = [sys.executable, "-m", "cosim", "sweep", "s.toml", *arguments, "--out=o"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while not Path("waiting").exists() and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130
    assert pd.read_csv("o/results.csv")["status"].tolist() == ["completed", "pending"]
    with Path("o/cases.jsonl").open("a") as file:
        file.write('\n{"id": "torn')
    Path("go").touch()
    assert sweep(*arguments)["counts"] == {"completed": 2}
    assert Path("o/cases.jsonl").read_text().count('"completed"') == 2


def test_a_journal_may_be_cut_off_anywhere(sweep, in_process):
    whole_table = sweep("--seeds=2", "--workers=1")["cases"]
    path = Path("o/cases.jsonl")
    whole = path.read_bytes()
    ids = [json.loads(line)["id"] for line in whole.splitlines()[1:]]
    cases = plan_sweep("s.toml", [], 2, None, {}, []).cases
    head, first, _ = itertools.accumulate(len(line) + 1 for line in whole.splitlines())
    sizes = [*range(head + 3), *range(head, first, 40), *range(first - 3, first + 3)]
    for size, zeros in itertools.product(sizes, (b"", b"\0" * 99)):
        path.write_bytes(whole[:size] + zeros)
        journal.discard_if_torn(path.parent)
        assert path.exists() == (size >= head - 1)
        if path.exists():
            assert list(journal.finished(path.parent, cases)) == ids[: size >= first - 1]

    damaged = whole.replace(b'"steps": 4', b'"steps": "4"') + b'\n"metrics"\n' + b"[" * 5000
    path.write_bytes(damaged)
    assert sweep("--seeds=2", "--workers=1")["cases"] == whole_table
    for other in ("summary.json", "results.csv", "report.html"):
        Path("o", other).unlink()
    path.write_bytes(whole[:9])
    assert sweep("--seeds=2", "--workers=1")["cases"] == whole_table


def test_a_stored_journal_still_resumes(cli):
    shutil.copytree(Path(__file__).parent / "journal-v1", "o")
    done = cli("sweep", "o/scenario.toml", "--vary=battery.power_mw=10,20", "--out=o")
    assert (done.exit_code, done.stderr) == (0, "Resuming: 2 cases done, 0 to run.\n")


@pytest.mark.parametrize("name", ["trip", "demo"])
def test_the_first_releases_sweep_of_a_built_in_scenario_still_resumes(cli, name):
    """The release at c8300d8 wrote these journals, with the first command below."""
    Path("o").mkdir()
    shutil.copy(Path(__file__).parent / "journal-v1" / f"{name}.jsonl", "o/cases.jsonl")
    command = ["sweep", name, "--vary=battery.power_mw=10,20", "--set=duration_s=30", "--out=o"]
    done = cli(*command)
    assert (done.exit_code, done.stderr) == (0, "Resuming: 2 cases done, 0 to run.\n")
    done = cli(*command, "--set=battery.energy_mwh=77")
    assert done.exit_code == 2
    assert "2 results that are not cases of this sweep" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "say what to sweep"),
        (["--vary=battery.power=1,2"], "Did you mean 'power_mw'"),
        (["--vary=battery.soc"], "KEY=A,B,C"),
        (["--vary=battery.soc=1,1.0"], "repeats"),
        (["--vary=battery.soc=1:0:1"], "FROM:TO:STEP"),
        (["--vary=battery.power_mw=1:999:1", "--seeds=999"], "the limit is"),
        (["--vary=battery.soc=" + ",".join(["1:99999:1"] * 9999)], "more than 100,000 values"),
        (["--vary=battery.soc=" + "1" * 60_000 + "x"], "too long"),
        (["--vary=battery.soc=" + "[" * 3000], "too deeply nested"),
        (["--vary=battery.soc=1," + "9" * 400], "not finite"),
        (["--vary=description=a,\udcff"], "not valid text"),
        (["--seeds=2", "--target=cost"], "METRIC>=X"),
    ],
)
def test_mistakes_are_found_before_any_work(sweep, arguments, message):
    assert message in sweep(*arguments, code=2)["error"]
    assert not Path("o").exists()


def test_the_help_states_the_limit(cli):
    assert f"at most {MOST_CASES:,} cases" in cli("sweep", "--help").stdout


@pytest.mark.usefixtures("in_process")
def test_cases_run_again_when_installed_code_changes(sweep, cli, tmp_path, monkeypatch):
    site = tmp_path / "elsewhere"
    (site / "vendor-1.dist-info").mkdir(parents=True)
    (site / "vendor-1.dist-info/METADATA").write_text("Name: vendor\nVersion: 1\n")
    (site / "vendor-1.dist-info/entry_points.txt").write_text(
        "[cosim.controllers]\nvendor = vendor_law:step\n"
    )
    (site / "vendor_law.py").write_text("def step(obs): return 1")
    monkeypatch.syspath_prepend(site)

    def resume():
        return cli("sweep", "s.toml", "-c", "vendor", "--seeds=2", "--out=o").stderr

    resume()
    assert "2 cases done, 0 to run" in resume()
    (site / "vendor_law.py").write_text("def step(obs): return 2")
    assert "Running 2 finished cases again" in resume()
    assert resume() == "Resuming: 2 cases done, 0 to run.\n"
    monkeypatch.setattr("cosim.experiments.sweep.inputs.VERSION", "99")
    assert "Running 2 finished cases again" in resume()
