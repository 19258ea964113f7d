"""This times armed runs against the virtual inverter. It needs an idle POSIX machine.

Usage: python benchmarks/real_time.py [kill] [pace]

`kill` takes about two minutes, and `pace` eleven. Both are also timed from the inverter's side.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from cosim.devices.battery.config import BatteryTable
from cosim.devices.modbus.address import LOOPBACK, Address
from cosim.devices.safety.journal import outstanding
from cosim.devices.safety.lock import FOLDER_FOR_TESTS
from cosim.devices.virtual.battery_runner import BatteryRunner, RealTimeInverter
from cosim.devices.virtual.faults import FaultTable
from cosim.hil.device_setup import build_virtual_device
from cosim.scenario.device import DeviceTable, profile_names

STEP_S, DURATION_S = 0.02, 600
# 1,000 W and 0.01 W more at each tick, so that the inverter can tell which tick a write is from.
COUNTING = "def counting(obs):\n    return 20 + 0.0002 * round(obs.time_s / obs.step_s)\n"


@contextmanager
def armed_run(
    profile: str, folder: Path
) -> Iterator[tuple[BatteryRunner, subprocess.Popen[bytes]]]:
    """Serves a virtual inverter with no watchdog, and starts an armed run on it."""
    battery, address = BatteryTable(power_mw=0.005, energy_mwh=0.01), Address("tcp", LOOPBACK, 0)
    table = DeviceTable(profile=profile, faults=[FaultTable(kind="no_watchdog")])
    virtual = build_virtual_device(table, battery, address, 0)
    plant = BatteryRunner(virtual.inverter, virtual.battery, 0.5, 50.0)
    (folder / "mine.py").write_text(COUNTING)
    with RealTimeInverter(plant, address) as live:
        command = [sys.executable, "-m", "cosim", "run", "bench", "-c", "mine.py:counting"]
        command += ["--device", live.start().server.address.name, "--profile", profile]
        command += ["--arm", "--max-power-kw=5", "--out=run", "--json"]
        command += [f"--set=step_s={STEP_S}", f"--set=duration_s={DURATION_S}"]
        command += ["--set=device.safety.keep_trying_s=0"]  # no guardian may outlive its inverter
        with subprocess.Popen(
            command,
            cwd=folder,
            env=os.environ | {FOLDER_FOR_TESTS: str(folder)},
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        ) as process:
            yield plant, process


def kill() -> None:
    """Kills a run on each profile, and times how long its guardian takes to command zero."""
    seconds = {}
    for profile in profile_names():
        with tempfile.TemporaryDirectory() as name, armed_run(profile, Path(name)) as (plant, run):
            while plant.power_mw <= 0:
                assert run.poll() is None
                time.sleep(0.01)
            os.killpg(run.pid, signal.SIGKILL)
            killed_s = time.monotonic()
            while plant.inverter.setpoint_w and time.monotonic() < killed_s + 30:
                time.sleep(0.001)
            seconds[profile] = time.monotonic() - killed_s
            while outstanding(Path(name, "run", "journal.jsonl")):
                assert time.monotonic() < killed_s + 60, f"{profile} was not released"
                time.sleep(0.2)
    for profile in sorted(seconds, key=seconds.__getitem__):
        print(f"| From kill -9 to zero, `{profile}` | {seconds[profile]:.3f} s |")


def pace() -> None:
    """Times the ticks of one long run, and the arrival of its setpoints at the inverter."""
    arrivals: dict[int, float] = {}
    with tempfile.TemporaryDirectory() as name, armed_run("sunspec", Path(name)) as (plant, run):
        inverter, write = plant.inverter, plant.inverter.write

        def stamp(unit: int, address: int, words: list[int]) -> None:
            write(unit, address, words)
            if inverter.setpoint_w:
                arrivals.setdefault(round((inverter.setpoint_w - 1000) / 0.01), time.monotonic())

        inverter.write = stamp  # type: ignore[method-assign]
        summary = json.loads(run.communicate()[0])
    assert summary["status"] == "completed", summary["error"]
    metrics = summary["metrics"]
    offsets_s = np.array([at_s - tick * STEP_S for tick, at_s in arrivals.items()])
    minute = round(60 / STEP_S)
    drift_s = np.median(offsets_s[-minute:]) - np.median(offsets_s[:minute])
    spread_s = np.quantile(offsets_s - offsets_s.min(), 0.99)

    bare_s, zero_s = [], time.monotonic()
    for tick in range(1, minute):
        time.sleep(max(zero_s + tick * STEP_S - time.monotonic(), 0))
        bare_s.append(time.monotonic() - zero_s - tick * STEP_S)
    rows = {
        "p99 lateness of a tick": f"{1000 * metrics['lateness_p99_s']:.2f} ms",
        "The same for a bare sleep loop": f"{1000 * np.quantile(bare_s, 0.99):.2f} ms",
        "Greatest lateness": f"{1000 * metrics['lateness_max_s']:.1f} ms",
        "Overruns": f"{metrics['overruns']} of {metrics['steps']:,}",
        "Setpoints that reached the inverter": f"{len(arrivals):,}",
        "p99 lateness there, from the earliest": f"{1000 * spread_s:.2f} ms",
        "Drift there, last minute against first": f"{1000 * drift_s:.3f} ms",
    }
    for case, figures in rows.items():
        print(f"| {case} | {figures} |")


if __name__ == "__main__":
    groups = {group.__name__: group for group in (kill, pace)}
    print("| Quantity | Measured |\n|---|---|")
    for wanted in sys.argv[1:] or groups:
        groups[wanted]()
