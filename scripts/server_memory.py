"""Measure a served controller's memory over many runs, or on one large grid. Linux only.

Each run is started, watched and fetched, on a simulated radar in a process of its own.

    python scripts/server_memory.py                         # 500 small runs
    python scripts/server_memory.py --runs 2 --size 4096    # the peak, in bytes a cell
"""

import argparse
import re
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from dwellctl import Client, RunState, Settings
from sim_radar.processes import start_controller, start_simulator
from sim_radar.scenes.tank_field import tank_field

ROWS = 10


def usage(pid: int) -> dict[str, int]:
    """A process's resident and peak bytes, threads and open files."""
    status = dict(re.findall(r"(\w+):\s+(\d+)", Path(f"/proc/{pid}/status").read_text()))
    return {
        "resident": 1024 * int(status["VmRSS"]),
        "peak": 1024 * int(status["VmHWM"]),
        "threads": int(status["Threads"]),
        "files": len(list(Path(f"/proc/{pid}/fd").iterdir())),
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--size", type=int, default=128, help="the grid's side, in cells")
    parser.add_argument("--at-once", type=int, default=4, help="runs that are queued together")
    parser.add_argument("--policy", default="olfc")
    args = parser.parse_args()
    settings = Settings(policy=args.policy, pulses=2, send="pulses")

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        field = tank_field(shape=(128, 128), count=2)
        tiles = -(-args.size // 128)
        scene = np.tile(field.values, (tiles, tiles))[: args.size, : args.size]
        np.save(folder / "scene.npy", scene)
        np.save(folder / "template.npy", field.template)
        radar = stack.enter_context(
            start_simulator("--scene", folder / "scene.npy", "--template", folder / "template.npy")
        )
        controller = stack.enter_context(
            start_controller("--sensor", f"radar={radar.address}", "--data", folder / "data")
        )
        client = stack.enter_context(Client(controller.address))
        threads = stack.enter_context(ThreadPoolExecutor(args.at_once))

        def one_run(_: int) -> None:
            run = client.wait(client.start("radar", settings).run_id)
            if run.state is not RunState.COMPLETED:
                raise SystemExit(f"run {run.run_id} is {run.state}: {run.message}")
            client.result(run.run_id)
            client.download(run.run_id, folder / run.run_id)
            (folder / run.run_id).unlink()

        print("runs  resident MB  peak MB  peak bytes a cell  threads  open files")
        done = 0
        for goal in sorted({args.runs * row // ROWS for row in range(ROWS + 1)}):
            list(threads.map(one_run, range(done, goal)))
            client.runs(1)
            done, now = goal, usage(controller.pid)
            print(
                f"{done:4}  {now['resident'] / 1e6:11.1f}  {now['peak'] / 1e6:7.1f}  "
                f"{now['peak'] / scene.size:17.1f}  {now['threads']:7}  {now['files']:10}",
                flush=True,
            )


if __name__ == "__main__":
    main()
