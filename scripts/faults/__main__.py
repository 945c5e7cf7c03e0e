"""Run the fault test, from the repository's root: python -m scripts.faults --faults 1000."""

import argparse
import json
import os
import shutil
import signal
import sys
import tempfile
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

from scripts.faults.plan import WATCH_POINTS, plans

assert sys.platform != "win32", "the fault test forks and freezes processes, which needs Unix"

if TYPE_CHECKING:
    from scripts.faults.trial import Outcome


def main() -> int:
    """Print the figures as JSON. At the first broken promise, stop and return 1."""
    parser = argparse.ArgumentParser(prog="python -m scripts.faults", description=__doc__)
    parser.add_argument("--faults", type=int, default=1000, help="how many (default: 1000)")
    parser.add_argument("--seed", type=int, default=0, help="chooses them (default: 0)")
    parser.add_argument("--jobs", type=int, default=8, help="runs side by side (default: 8)")
    parser.add_argument("--track", action="store_true", help="strike watches, and not runs")
    args = parser.parse_args()
    # Threads don't survive a fork, so the kernels must have none.
    os.environ.update(DWELLCTL_THREADS="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    from scripts.faults.trial import STAGE_TIMEOUT_S, Trial
    from scripts.faults.watch_trial import WatchTrial

    outcomes: list[Outcome] = []
    upcoming, turn, stop = plans(args.seed, watch=args.track), threading.Lock(), threading.Event()
    dealt = 0

    def work() -> None:
        nonlocal dealt
        while not stop.is_set():
            with turn:
                if dealt >= args.faults:
                    return
                plan = next(upcoming)
                dealt += len(plan.faults)
            folder = Path(tempfile.mkdtemp(prefix=f"dwellctl-faults-{plan.number}-"))
            outcome = (WatchTrial if plan.watch else Trial)(plan, folder).run()
            with turn:
                dealt -= len(plan.faults) - len(outcome.struck)  # A lost stage skips some points.
                outcomes.append(outcome)
                verdict = f"{outcome.problems}; see {folder}; {plan}" if outcome.problems else "ok"
                print(f"run {plan.number}: {verdict}", file=sys.stderr)
            if outcome.problems:
                stop.set()
            else:
                shutil.rmtree(folder)

    # Let the present runs end, so that no frozen process is left behind.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ThreadPoolExecutor(args.jobs) as pool:
        try:
            for job in [pool.submit(work) for _ in range(args.jobs)]:
                job.result()
        finally:
            stop.set()

    struck = [fault for outcome in outcomes for fault in outcome.struck]
    freezes = [seconds for outcome in outcomes for seconds in outcome.freeze_reports_s]
    figures = {
        "faults": len(struck),
        "by_kind": Counter(fault.kind for fault in struck),
        "by_phase": Counter(WATCH_POINTS[fault.point] for fault in struck),
        "distinct_kind_stage_and_point": len({(f.kind, f.stage, f.point) for f in struck}),
        "runs": len(outcomes),
        "runs_compared_bit_for_bit": sum(outcome.compared for outcome in outcomes),
        "resumes": sum(outcome.resumes for outcome in outcomes),
        "stages_lost_to_restarts": sum(outcome.lost_stages for outcome in outcomes),
        "stops_by_what_the_sensor_did": sum(
            (outcome.stops for outcome in outcomes), Counter[str]()
        ),
        "stops_after_only_a_slow_link": sum(outcome.slow_link_stops for outcome in outcomes),
        "stage_deadline_s": STAGE_TIMEOUT_S,
        "freezes_reported": len(freezes),
        "slowest_freeze_report_s": round(max(freezes, default=0), 2),
        "problems": Counter(problem for outcome in outcomes for problem in outcome.problems),
    }
    print(json.dumps(figures, indent=2))
    return int(any(outcome.problems for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
