"""Searches whose best point is known in closed form."""

import json

import numpy as np
import pytest
from scipy import stats

import cosim

# A constant discharge p leaves 100 - p MW uncovered for 10 s, on M = 1,000 MW s/Hz.
STEP = {
    "duration_s": 10,
    "grid": {"inertia_mws": 25000},
    "events": [{"at_s": 0, "imbalance_mw": 100}],
    "battery": {"power_mw": 200, "energy_mwh": 10},
}
NOISY = STEP | {"noise": {"std_mw": 20, "correlation_s": 2}}
POWER = {"controller.mw": (0, 200)}


class Constant:
    def __init__(self, mw=10.0, slope=0.0):
        self.mw, self.slope = mw, slope

    def step(self, obs):
        return self.mw + self.slope * obs.time_s


def test_it_finds_an_optimum_inside_the_ranges():
    def miss(result):
        return ((result.trace["setpoint_mw"] - 70 - 3 * result.trace["time_s"]) ** 2).mean()

    vary = POWER | {"controller.slope": (-5, 10)}
    tuned = cosim.tune(STEP, controller=Constant, vary=vary, minimize=miss)
    assert tuned.best == pytest.approx({"controller.mw": 70, "controller.slope": 3}, abs=0.02)
    assert len(tuned.table) <= 80


def test_it_stops_at_a_constraint():
    tuned = cosim.tune(
        STEP, controller=Constant, vary=POWER, maximize="nadir_hz", subject_to="discharged_mwh<=0.1"
    )
    assert 35.9 < tuned.best["controller.mw"] <= 36
    assert tuned.value == pytest.approx(50 - 0.64, abs=1e-3)
    assert tuned.passed


def test_the_winner_is_reported_on_seeds_that_the_search_did_not_see():
    tuned = cosim.tune(
        NOISY, controller=Constant, vary=POWER, minimize="frequency_rms_hz", seeds=2, trials=15
    )

    def values(seeds):
        runs = (cosim.run(NOISY, controller=Constant, set=tuned.best | {"seed": s}) for s in seeds)
        return [run.metrics["frequency_rms_hz"] for run in runs]

    first = tuned.scenario["seed"]
    assert tuned.table["frequency_rms_hz"].min() == pytest.approx(
        np.mean(values([first, first + 1]))
    )
    fresh = values(range(first + 2, first + 22))
    assert tuned.value == pytest.approx(np.mean(fresh))
    assert (tuned.low, tuned.high) == pytest.approx(
        stats.ttest_1samp(fresh, 0).confidence_interval()
    )
    assert "beyond noise" in tuned.conclusion


def test_a_constraint_that_fails_on_fresh_seeds_fails_the_search():
    def seed_one_is_lucky(result):
        return float(result.trace["imbalance_mw"].iloc[5] != lucky_mw)

    lucky_mw = cosim.run(NOISY).trace["imbalance_mw"].iloc[5]
    tuned = cosim.tune(
        NOISY,
        controller=Constant,
        vary=POWER,
        maximize="nadir_hz",
        subject_to=[(seed_one_is_lucky, "<", 0.5)],
        seeds=1,
        trials=10,
    )
    assert not tuned.passed
    assert tuned.conclusion.startswith("The best setting found fails its check")
    assert "on fresh seeds the winner breaks" in tuned.notes[0]


def test_a_blackout_cannot_win_by_ending_the_run_early():
    limit = {"grid.blackout_below_hz": 49.5}
    tuned = cosim.tune(STEP, controller=Constant, vary=POWER, minimize="cycles", set=limit)
    assert 50 < tuned.best["controller.mw"] < 55
    assert "ended in a blackout" in " ".join(tuned.notes)


def test_steps_are_kept_and_linked_keys_move_together():
    vary = {"controller.mw,battery.power_mw": (10, 200, 30)}
    tuned = cosim.tune(STEP, controller=Constant, vary=vary, minimize="frequency_rms_hz")
    assert tuned.best == {"controller.mw": 100, "battery.power_mw": 100}
    assert set(tuned.table["controller.mw"]) <= set(range(10, 200, 30))


def test_the_command_writes_a_scenario_that_gives_its_value(cli, tmp_path):
    words = ("trip", "-c", "droop", "--vary", "controller.full_power_hz=0.001:1", "--trials", 15)
    done = cli("tune", *words, "--maximize", "nadir_hz", "--out", "t", "--json")
    printed = json.loads(done.stdout)
    assert done.exit_code == 0
    assert cosim.run(tmp_path / "t/best.toml").metrics["nadir_hz"] == printed["value"]
    assert printed["value"] >= printed["as_given"]["mean"]

    done = cli("tune", *words, "--minimise", "cycles", "--subject-to", "nadir_hz>=50.1")
    assert done.exit_code == 1
    assert "No setting that was tried meets nadir_hz >= 50.1" in done.stdout


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("--maximize", "nadir_hz"), "say what to tune"),
        (("--vary", "battery.soc=0:1"), "one metric"),
        (("--vary", "battery.soc=1:0", "--maximize", "nadir_hz"), "FROM below TO"),
        (("--vary", "battery.soc=0.1,0.2", "--maximize", "nadir_hz"), "FROM:TO"),
        (("--vary", "battery.sock=0:1", "--maximize", "nadir_hz"), "Did you mean 'soc'"),
        (("--vary", "battery.soc=0:1", "--maximize", "nadir"), "Did you mean 'nadir_hz'"),
        (("--vary", "seed=0:9", "--maximize", "nadir_hz"), "seed cannot be tuned"),
        (("--vary", "battery.soc=0:1", "--minimize", "cycles", "--subject-to", "x"), "METRIC<X"),
    ],
)
def test_bad_input(arguments, cause, cli):
    done = cli("tune", "trip", *arguments)
    assert done.exit_code == 2
    assert cause in done.stderr


@pytest.mark.parametrize("mistake", [{"vary": ["battery.soc"]}, {"vary": POWER, "seeds": "3"}])
def test_bad_arguments_from_python(mistake):
    with pytest.raises(cosim.InputError):
        cosim.tune(STEP, controller=Constant, minimize="cycles", **mistake)


def test_a_controller_object_is_refused_since_it_would_remember():
    with pytest.raises(cosim.InputError, match="pass its class"):
        cosim.tune(STEP, controller=Constant(), vary={"battery.soc": (0, 1)}, minimize="cycles")


def test_a_class_that_is_passed_again_takes_the_tuned_values():
    vary = {"controller.mw": (36, 180, 36)}
    tuned = cosim.tune(STEP, controller=Constant, vary=vary, maximize="discharged_mwh", trials=10)
    assert tuned.best == {"controller.mw": 180}
    again = cosim.run(tuned.scenario, controller=Constant)
    assert again.metrics["discharged_mwh"] == pytest.approx(180 * 10 / 3600)

    rivals = {"by hand": Constant(36), "tuned": Constant, "idle": "none"}
    found = cosim.compare(tuned.scenario, rivals).table["discharged_mwh"]
    assert dict(found) == pytest.approx({"tuned": 0.5, "by_hand": 0.1, "idle": 0})

    class Other(Constant):
        pass

    other = cosim.run(tuned.scenario, controller=Other)
    assert other.metrics["discharged_mwh"] == pytest.approx(10 * 10 / 3600)


def test_a_stored_class_keeps_its_arguments_and_a_rival_that_borrows_one_is_named(tmp_path):
    code = "class Mine:\n    def __init__(self, power_mw=1, table=None):\n"
    (tmp_path / "mine.py").write_text(code + "        self.step = lambda obs: power_mw\n")
    mine = f"{tmp_path}/mine.py:Mine"
    keys = {"controller.power_mw": 36, "controller.table": np.ones(3)}
    folder = cosim.run(STEP, controller=mine, set=keys).save(tmp_path / "run")
    assert cosim.run(folder, controller=mine).metrics["discharged_mwh"] == pytest.approx(0.1)
    found = cosim.compare(folder, [mine, "droop"])
    assert found.table["discharged_mwh"]["Mine"] == pytest.approx(0.1)
    assert any(note.startswith("droop takes power_mw from") for note in found.notes)


def test_a_noisy_constraint_is_met_with_a_margin():
    limit = {"minimize": "cycles", "subject_to": "final_hz>=49.5"}
    tuned = cosim.tune(NOISY, controller=Constant, vary=POWER, seeds=5, trials=20, **limit)
    seeds = range(tuned.scenario["seed"], tuned.scenario["seed"] + 5)
    runs = (cosim.run(NOISY, controller=Constant, set=tuned.best | {"seed": s}) for s in seeds)
    finals_hz = [run.metrics["final_hz"] for run in runs]
    assert np.mean(finals_hz) - 2 * stats.sem(finals_hz) == pytest.approx(49.5, abs=2e-3)
