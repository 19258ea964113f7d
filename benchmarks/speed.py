"""Measures speed and memory, each beside its yardstick in the same run.

Usage: python benchmarks/speed.py [GROUP...] [--against=OTHER_PYTHON]

The groups are loops, release, plant, seeds, sweep, cores, cold, modbus, memory, kernel and startup.
OTHER_PYTHON is the interpreter of another release, for a comparison side by side. The group
release needs it, and cold uses it if it is given.
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import simpy
from raw_modbus import raw_exchanges

import cosim

DAY_S = 86_400
TICKS_PER_S = 10
ROUNDS = 5
HEADER = "| Case | Measured |\n|---|---|"
Clock = Callable[[], float]
HEADROOM = "grid.governors.1.headroom_mw"  # raised, so that no blackout cuts a long run short
OTHER = next((it.partition("=")[2] for it in sys.argv if it.startswith("--against=")), None)


def processor_s() -> float:
    """Returns the CPU time of this process and its finished children, which load disturbs less."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def best_times(*jobs: Callable[[], object], clock: Clock = time.perf_counter) -> list[float]:
    """Returns each job's best time in interleaved rounds, after one that warms the caches."""
    times = []
    for _ in range(ROUNDS + 1):
        for job in jobs:
            start = clock()
            job()
            times.append(clock() - start)
    return [min(times[len(jobs) + index :: len(jobs)]) for index in range(len(jobs))]


def report(case: str, measured: str) -> None:
    """Prints one row of the table that `HEADER` starts."""
    print(f"| {case} | {measured} |", flush=True)


def demo(controller: Any, duration_s: float, **changes: Any) -> Callable[[], object]:
    """Returns a job that is a whole `cosim.run`, from reading the scenario to its trace."""
    keys = {"duration_s": duration_s, HEADROOM: 1000} | changes

    def job() -> None:
        result = cosim.run("demo", controller=controller, set=keys)
        assert result.metrics["steps"] == round(duration_s * TICKS_PER_S), result.notes

    return job


def bare_simpy(ticks: int) -> None:
    """Runs the yardstick, which is a SimPy process that only waits."""
    env = simpy.Environment()

    def tick() -> Iterator[simpy.Event]:
        for _ in range(ticks):
            yield env.timeout(0.1)

    env.run(env.process(tick()))  # type: ignore[arg-type]


class Droop:
    def step(self, obs: cosim.Observation) -> float:
        return -200 * (obs.frequency_hz - 50)


def loops() -> None:
    """Times a month of the demo with each built-in controller, and a day with one in Python."""

    def against_simpy(case: str, job: Callable[[], object], days: int) -> None:
        ticks = DAY_S * TICKS_PER_S
        bare_s, own_s = best_times(functools.partial(bare_simpy, ticks), job)
        bare, own = ticks / bare_s / 1e6, days * ticks / own_s / 1e6
        report(case, f"{own / bare:.2f} x the SimPy loop ({own:.2f} against {bare:.2f} M ticks/s)")

    with tempfile.TemporaryDirectory() as folder:
        plan = Path(folder, "plan.csv")
        rows = (f"{900 * k},{(-1) ** k * 5}\n" for k in range(96 * 30))
        plan.write_text("time_s,power_mw\n" + "".join(rows))
        for name in ("none", "myopic", "epsilon", "kernel", "droop", "schedule"):
            keys = {"controller.file": plan} if name == "schedule" else {}
            against_simpy(f"`{name}`, direct", demo(name, 30 * DAY_S, **keys), 30)
    gb = {"grid": {"preset": "gb", "restoration_mw_per_s": 5}}
    against_simpy("`droop` on the `gb` preset", demo("droop", 30 * DAY_S, **gb), 30)
    against_simpy("User's Python controller", demo(Droop, DAY_S), 1)


def modbus() -> None:
    ticks = 3000
    lockstep = demo("myopic", ticks / TICKS_PER_S, **{"device.link": "modbus"})
    raw_s, own_s = best_times(functools.partial(raw_exchanges, ticks), lockstep)
    rates = f"{ticks / own_s:,.0f} against {ticks / raw_s:,.0f} ticks/s"
    report("Modbus lockstep", f"{raw_s / own_s:.2f} x pymodbus alone ({rates})")


def command(*arguments: str, python: str = sys.executable, **options: Any) -> None:
    subprocess.run([python, "-m", "cosim", *arguments], check=True, capture_output=True, **options)


def command_s(
    *arguments: str, cores: int | None = None, clock: Clock = time.perf_counter, **options: Any
) -> float:
    """Times a whole command that writes a folder, on so many cores if the system can tell it to."""
    if cores and hasattr(os, "sched_setaffinity"):
        allowed = sorted(os.sched_getaffinity(0))[:cores]
        options["preexec_fn"] = lambda: os.sched_setaffinity(0, allowed)
    with tempfile.TemporaryDirectory() as folder:
        start = clock()
        command(*arguments, "--out=out", cwd=folder, **options)
        return clock() - start


def against_bare(case: str, ticks: int, seconds: float) -> None:
    """Reports the speed of this many ticks in this time, relative to the SimPy loop."""
    (bare_s,) = best_times(functools.partial(bare_simpy, 200_000), clock=processor_s)
    ratio = bare_s / 200_000 * ticks / seconds
    report(case, f"{ratio:.2f} x the SimPy loop ({1000 * seconds:.3g} ms)")


def plant() -> None:
    """Times four areas in a ring, each with its own shocks, and ten batteries with droops."""
    area = {
        "inertia_mws": 60_000,
        "damping_mw_per_hz": 250,
        "restoration_mw_per_s": 5,
        "governors": [{"gain_mw_per_hz": 1000, "lag_s": 5, "deadband_hz": 0.015}],
        "shocks": {"rate_per_h": 5, "power_mw": {"uniform": [0, 250]}, "two_sided": True},
    }
    battery = {"power_mw": 25, "energy_mwh": 25, "response_s": 0.1, "controller": {"name": "droop"}}
    ties = [{"from": a, "to": b, "mw_per_rad": 1500} for a, b in ("ab", "bc", "cd", "da")]
    scenario = {
        "duration_s": DAY_S / 4,
        "grid": {"areas": [area | {"name": name} for name in "abcd"], "ties": ties},
        "batteries": [battery | {"name": f"b{n}", "area": "abcd"[n % 4]} for n in range(10)],
    }
    (seconds,) = best_times(functools.partial(cosim.run, scenario), clock=processor_s)
    against_bare("Four areas and ten batteries, for six hours", DAY_S * TICKS_PER_S // 4, seconds)


def seeds() -> None:
    """The demo has five controllers, so a seed is five days of ticks and one optimum."""
    few_s, many_s = (command_s("compare", "demo", f"--runs={runs}") for runs in (10, 22))
    ticks = 5 * DAY_S * TICKS_PER_S
    against_bare("Each further seed of `compare demo`", ticks, (many_s - few_s) / 12)


def sweep() -> None:
    """Takes the best of three of each command, since a difference of two times is noisy."""
    for what, few, many in (
        ("values", "--vary=battery.power_mw=1:100:1", "--vary=battery.power_mw=1:2100:1"),
        ("seeds", "--seeds=100", "--seeds=2100"),
    ):
        few_s, many_s = (
            min(command_s("sweep", "trip", cases, cores=1, clock=processor_s) for _ in range(3))
            for cases in (few, many)
        )
        case = f"Each further 60 s run of a sweep over {what}, on one core"
        against_bare(case, 60 * TICKS_PER_S, (many_s - few_s) / 2000)


def cores() -> None:
    """The job is five seconds of runs. The second row leaves out the start and the report."""
    day = ("sweep", "demo", "--controller=droop", f"--set={HEADROOM}=1000")
    count = round(5 / best_times(demo("droop", DAY_S))[0])
    one_s, two_s = (command_s(*day, f"--seeds={count}", cores=n) for n in (1, 2))
    one_start_s, two_start_s = (command_s(*day, "--seeds=2", cores=n) for n in (1, 2))
    for case, one, two in (
        ("Two cores against one, a whole sweep", one_s, two_s),
        ("The same, less a sweep of two cases", one_s - one_start_s, two_s - two_start_s),
    ):
        report(case, f"{one / two:.2f} x ({two:.1f} against {one:.1f} s)")


def cold() -> None:
    """Times commands in CPU seconds with an empty compile cache."""

    def first_s(python: str, *arguments: str) -> float:
        with tempfile.TemporaryDirectory() as cache:
            return command_s(
                *arguments,
                python=python,
                clock=processor_s,
                env=os.environ | {"NUMBA_CACHE_DIR": cache},
            )

    for arguments in (("run", "trip"), ("compare", "demo")):
        case, own_s = f"A first `cosim {' '.join(arguments)}`", first_s(sys.executable, *arguments)
        if OTHER:
            other_s = first_s(OTHER, *arguments)
            report(case, f"{own_s:.1f} s, against the other release's {other_s:.1f} s")
        else:
            report(case, f"{own_s:.1f} s")


_SERVER = """
import sys, time, cosim
for name in sys.stdin:
    start = time.process_time()
    controller, seconds = name.strip(), 172800
    if controller == "python":
        controller, seconds = lambda obs: -200 * (obs.frequency_hz - 50), 7200
    cosim.run("demo", controller=controller, set={"duration_s": seconds, sys.argv[1]: 1000})
    print(time.process_time() - start, flush=True)
"""


def release() -> None:
    """Times two days of the demo, in turn here and in the other release. Each stays loaded."""
    if not OTHER:
        return
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        tempfile.TemporaryDirectory() as cwd,
        subprocess.Popen([sys.executable, "-c", _SERVER, HEADROOM], cwd=cwd, **pipes) as own,
        subprocess.Popen([OTHER, "-c", _SERVER, HEADROOM], cwd=cwd, **pipes) as other,
    ):

        def seconds(server: Any, name: str) -> float:
            print(name, file=server.stdin, flush=True)
            return float(server.stdout.readline())

        for name in ("none", "myopic", "kernel", "droop", "python"):
            rounds = [(seconds(own, name), seconds(other, name)) for _ in range(2 * ROUNDS)]
            ratio = min(a for a, _ in rounds) / min(b for _, b in rounds)
            report(f"`{name}`", f"{ratio:.2f} times the other release's time")


def memory() -> None:
    def peak_mb(days: int) -> float:
        """Returns the peak memory of a whole `cosim run`, with its files and report."""
        measure = (
            "import resource, subprocess, sys;"
            "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
            "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
        )
        with tempfile.TemporaryDirectory() as out:
            run = ["-m", "cosim", "run", "demo", f"--set=duration_s={days * DAY_S}", "--out", out]
            run.append(f"--set={HEADROOM}=1000")
            peak = subprocess.check_output([sys.executable, "-c", measure, sys.executable, *run])
            assert json.loads(Path(out, "summary.json").read_text())["status"] == "completed"
        return int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e6

    peak_mb(1)
    month, year = peak_mb(30), peak_mb(365)
    report("The peak memory of a simulated year", f"{year:.0f} MB, {year / month:.2f} x a month's")


def kernel() -> None:
    from cosim.controllers.offline.kernel.policy_iteration import _iterate
    from cosim.controllers.offline.kernel.problem import PowerCost, Problem
    from cosim.controllers.shocks import Size

    sizes, weights = Size(uniform=[0, 1]).atoms(128)
    zero_drift = Problem(2.0, sizes, weights, 1.0, 1.0, 2.0, 0.01, PowerCost(2))
    # Not `solve`, which would answer every round but the first from its memory.
    (seconds,) = best_times(functools.partial(_iterate, zero_drift, 1000))
    report("Kernel solve, discount 0.01, 1,000 states", f"{seconds:.2f} s")


def startup() -> None:
    with tempfile.TemporaryDirectory() as out:
        help_s, run_s = best_times(
            functools.partial(command, "--help"),
            functools.partial(command, "run", "trip", "--out", out, "--overwrite"),
        )
    report("`cosim --help`", f"{help_s:.2f} s")
    report("A warm one-minute scenario", f"{run_s:.2f} s")


if __name__ == "__main__":
    groups = {
        group.__name__: group
        for group in (
            loops,
            release,
            plant,
            seeds,
            sweep,
            cores,
            cold,
            modbus,
            memory,
            kernel,
            startup,
        )
    }
    print(HEADER)
    for wanted in [name for name in sys.argv[1:] if not name.startswith("--")] or groups:
        groups[wanted]()
