"""Hunts for false statements in random models; see docs/testing.md. Exits with 1 if it finds any."""

import argparse
import json
import multiprocessing
import os
import signal
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Lock

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))  # ahead of this file, which shares its name

from hunt.models.generator import generate

_WAITING = 20  # times the timeout, by the clock, for a worker that hangs and uses no CPU


def serve(connection, timeout):
    """A worker: answers each seed with its record. Kernels are compiled first, outside any model's time."""
    from hunt.run import hunt, warm_up

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    warm_up()
    connection.send("ready")
    while True:
        try:
            seed, started = connection.recv(), time.process_time()
        except EOFError:  # there are no more
            return
        signal.setitimer(signal.ITIMER_PROF, timeout)  # ends this process, by its own CPU time
        trial = hunt(seed)
        seconds = time.process_time() - started
        connection.send({"seed": seed, "counts": trial.counts, "findings": trial.findings, "seconds": seconds})


def records(seeds, timeout):
    """Runs the seeds in a worker, and replaces it when it hangs or dies."""
    context, worker = multiprocessing.get_context("spawn"), None
    for seed in seeds:
        if worker is None:
            connection, far_end = context.Pipe()
            worker = context.Process(target=serve, args=(far_end, timeout), daemon=True)
            worker.start()
            far_end.close()
            connection.recv()
        connection.send(seed)
        try:
            if not connection.poll(_WAITING * timeout):
                raise TimeoutError
            yield connection.recv()
        except (TimeoutError, EOFError) as fault:
            worker.kill()
            worker.join()
            is_late = isinstance(fault, TimeoutError) or worker.exitcode == -signal.SIGPROF
            worker, kind = None, "timeout" if is_late else "worker died"
            yield {"seed": seed, "counts": {"models": 1}, "findings": [[kind, "any", "no answer", False]], "seconds": 0}


def show(record):
    for kind, method, detail, is_doubt in record["findings"]:
        print(f"seed {record['seed']}: {'doubt' if is_doubt else 'FINDING'}, {kind} ({method}): {detail}")
    if record["findings"]:
        print(generate(record["seed"]).text, flush=True)


def summarise(done):
    """Prints the closing counts, and returns the number of findings."""
    counts, seeds = Counter(), {}
    for record in done:
        counts.update(record["counts"])
        for kind, method, _, is_doubt in record["findings"]:
            counts["doubts" if is_doubt else "findings"] += 1
            seeds.setdefault(f"{kind} ({method})", []).append(record["seed"])
    for name in sorted({*counts, "findings", "doubts", "refused"}):
        print(f"{counts[name]:>10,}  {name}")
    print(f"{sum(record['seconds'] for record in done):>10,.0f}  seconds of CPU")
    for kind, where in sorted(seeds.items()):
        print(f"{kind}: {len(where)}, at seeds {sorted(where)[:12]}")
    return counts["findings"]


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=10_000, help="of models")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--timeout", type=float, default=60, help="seconds of CPU for one model")
    parser.add_argument("--log", type=Path, help="gets a line for each model; seeds that it holds are not run again")
    return parser.parse_args()


def read_log(path):
    """A last line that was cut short is dropped, so that its seed runs again."""
    if path is None or not path.exists():
        return []
    whole, newline, _ = path.read_bytes().rpartition(b"\n")
    done = [json.loads(line) for line in whole.splitlines()]
    os.truncate(path, len(whole + newline))
    return done


def main():
    given = arguments()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # on matrices this small its threads only spin
    wanted = range(given.first, given.first + given.count)
    done = [record for record in read_log(given.log) if record["seed"] in wanted]
    waiting, lock = iter(sorted(set(wanted) - {record["seed"] for record in done})), Lock()
    for record in done:
        show(record)
    with open(given.log or os.devnull, "a", encoding="utf-8") as log, ThreadPoolExecutor(given.workers) as threads:

        def work():
            for record in records(waiting, given.timeout):
                with lock:
                    done.append(record)
                    print(json.dumps(record), file=log, flush=True)
                    show(record)

        try:
            for future in [threads.submit(work) for _ in range(given.workers)]:
                future.result()
        finally:
            list(waiting)  # after Ctrl-C, leave the other threads no seeds
    return int(summarise(done) > 0)


if __name__ == "__main__":
    sys.exit(main())
