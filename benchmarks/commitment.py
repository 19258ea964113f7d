"""This measures the commitment study's speed, and its findings at the paper's scale.

python benchmarks/commitment.py pglib FILE.json   # beside Egret, if installed: a minute or two
python benchmarks/commitment.py built-in          # under a minute
python benchmarks/commitment.py paper             # 20 % wind: about 4 minutes on two cores
python benchmarks/commitment.py paper --shares 0.15 0.2 0.25 0.3   # four times as long
"""

import argparse
import importlib
import importlib.util
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import cosim

R = TypeVar("R")

PAPER = Path(__file__).parents[1] / "scenarios" / "large" / "rts24.toml"


def timed(label: str, work: Callable[[], R]) -> tuple[R, float]:
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"{label}: {wall:.1f} s, {cpu:.1f} s of CPU", flush=True)
    return result, cpu


def egret(file: Path, gap: float) -> tuple[float, float]:
    """Returns the cost and bound of Egret's tight formulation, on the same HiGHS.

    Pyomo is called directly, because Egret's own driver cannot set that solver's gap.
    """
    data = importlib.import_module("egret.parsers.pglib_uc_parser").create_ModelData(str(file))
    models = importlib.import_module("egret.models.unit_commitment")
    solver = importlib.import_module("pyomo.contrib.appsi.solvers").Highs()
    solver.config.mip_gap = gap
    found = solver.solve(models.create_tight_unit_commitment_model(data))
    return found.best_feasible_objective, found.best_objective_bound


def pglib(file: Path, gap: float) -> None:
    scenario = {"study": "commitment", "system": {"file": str(file)}, "solver": {"gap": gap}}
    result, ours = timed("bess-cosim", lambda: cosim.run(scenario))
    print(f"  cost {result.metrics['cost']:,.2f}, bound {result.metrics['cost_bound']:,.2f}")
    if not importlib.util.find_spec("egret"):
        print("For the comparison: pip install gridx-egret")
        return
    (cost, bound), theirs = timed("Egret", lambda: egret(file, gap))
    print(f"  cost {cost:,.2f}, bound {bound:,.2f}\nEgret / bess-cosim, CPU: {theirs / ours:.1f}")


def paper(shares: list[float], out: Path | None) -> None:
    result, _ = timed("RTS 24-bus", lambda: cosim.run(PAPER, set={"wind.shares": shares}))
    print(result.tables["solves"].to_string(index=False))
    print(result.tables["shares"].T.to_string(header=False, float_format="{:,.4f}".format))
    if out:
        result.save(out)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("built-in")
    instance, large = commands.add_parser("pglib"), commands.add_parser("paper")
    instance.add_argument("file", type=Path)
    instance.add_argument("--gap", type=float, default=0.009)
    large.add_argument("--shares", type=float, nargs="+", default=[0.2])
    large.add_argument("--out", type=Path, help="keep the run in this folder")
    given = parser.parse_args()
    if given.command == "pglib":
        pglib(given.file, given.gap)
    elif given.command == "paper":
        paper(given.shares, given.out)
    else:
        timed("commitment", lambda: cosim.run("commitment"))


if __name__ == "__main__":
    main()
