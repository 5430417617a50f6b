"""Many small fits on a cluster whose workers join, retire, die and pause at seeded random moments."""

from __future__ import annotations

import asyncio
import faulthandler
import logging
import random
import signal
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import psutil
from distributed import Client, Status

import dkmeans
from benchmarks.data import mixture
from benchmarks.forks import PATIENCE, Forks
from benchmarks.harness import Bench
from benchmarks.pages import seconds, table

N_ROWS, N_COLUMNS, K = 3000, 128, 256  # the tree shuffles, mini-batches pay, and centres are sent ahead
EVENTS = "join", "retirement", "kill", "pause", "freeze"
_MOST_WORKERS, _MOST_KILLS = 4, 3  # the latter in one fit; rows that seem to kill more workers are an error
_INPUTS: dict[str, Callable[[Path], Any]] = {
    "path": lambda path: path,
    "Dask array": lambda path: da.from_array(np.load(path), chunks=(N_ROWS // 6, N_COLUMNS)),
    "persisted data set": lambda path: dkmeans.open_dataset(path).persist(),
}


class Troubles:
    """Changes a cluster, on threads of its own. One that is left without workers gets one a little later."""

    def __init__(self, forks: Forks, client: Client) -> None:
        self.counts = Counter[str]()
        self._forks, self._client = forks, client
        self._workers: dict[int, psutil.Process] = {}  # by name
        self._lock, self._threads = threading.Lock(), ThreadPoolExecutor(16)
        self._under_way: list[Future[None]] = []

    def start(self, event: str, chance: random.Random) -> None:
        """Let an event begin within the next moments."""
        draws = chance.uniform(0, 0.1), chance.random(), chance.uniform(0.1, 1.5)
        self._under_way.append(self._threads.submit(self._happen, event, *draws))

    def finish(self) -> None:
        while self._under_way:
            self._under_way.pop().result(PATIENCE)

    def join(self, n_threads: int) -> None:
        with self._lock:
            if len(self._workers) < _MOST_WORKERS:
                self._workers.update([self._forks.worker(n_threads)])
                self.counts["join"] += 1

    def _happen(self, event: str, delay: float, which: float, duration: float) -> None:
        time.sleep(delay)
        if event == "join":
            self.join(1 + (which < 0.5))
            return
        with self._lock:
            facts = self._client.scheduler_info(n_workers=-1)["workers"]
            addresses = {one["name"]: at for at, one in facts.items() if one["name"] in self._workers}
            if not addresses:
                return
            name = sorted(addresses)[int(which * len(addresses))]
            process = self._workers.pop(name)  # so that nothing else befalls it meanwhile
            self.counts[event] += 1
        if event == "kill":
            process.kill()
        elif event == "retirement":
            self._client.run(_retire, workers=[addresses[name]], wait=False)
            process.wait(PATIENCE)
        elif event == "pause":
            self._client.run(_pause, duration, workers=[addresses[name]])
        else:
            process.suspend()
            time.sleep(duration)
            process.resume()
        if event in ("pause", "freeze"):
            with self._lock:
                self._workers[name] = process
        elif len(self._workers) < 2:
            time.sleep(duration)
            self.join(1)


async def _retire(dask_worker: Any) -> None:
    """As at the end of a worker's --lifetime."""
    await asyncio.sleep(0.01)  # for the answer to leave
    await dask_worker.close_gracefully()


async def _pause(duration: float, dask_worker: Any) -> None:
    """As when a worker's memory is nearly full."""
    manager = dask_worker.memory_manager
    fraction, manager.memory_pause_fraction, dask_worker.status = (
        manager.memory_pause_fraction,
        1e-9,
        Status.paused,
    )
    await asyncio.sleep(duration)
    manager.memory_pause_fraction = fraction


def _outcome(model: Any, rows: Any, labels: Path) -> tuple[Any, ...]:
    model.fit(rows).write_labels(rows, labels, overwrite=True)
    return model.fingerprint_, model.inertia_, model.counts_.tolist(), np.load(labels).tolist()


def _without_hanging(work: Callable[[], Any]) -> Any:
    result: Future[Any] = Future()

    def run() -> None:
        try:
            result.set_result(work())
        except BaseException as error:
            result.set_exception(error)

    (thread := threading.Thread(target=run, daemon=True)).start()
    thread.join(PATIENCE)
    if not result.done():
        faulthandler.dump_traceback()
        raise TimeoutError(f"a fit has not ended after {PATIENCE} s")
    return result.result()


def soaked(folder: Path, seeds: range) -> tuple[Counter[str], list[float]]:
    """Make a fit for each seed, and write its labels. Return the events, and the seconds of each fit.

    Raises an error if a fit fails, hangs, or differs from the local one.
    """
    np.save(path := folder / "rows.npy", mixture(N_ROWS, N_COLUMNS, 40).astype(np.float64))
    models = [
        dkmeans.KMeans(K, max_iter=4, progress=False),
        dkmeans.MiniBatchKMeans(K, max_iter=3, progress=False),
    ]
    with dask.config.set(scheduler="sync"):
        expected = [_outcome(model, path, folder / "labels.npy") for model in models]
    assert models[1].recipe_.method == "minibatch"
    times, patient = [], dask.config.set({"dkmeans.worker-timeout": PATIENCE})
    with patient, closing(Forks(folder)) as forks:
        forks.scheduler()
        with forks.client(set_as_default=False) as other:
            troubles = Troubles(forks, other)
            for _ in range(3):
                troubles.join(1)
            for seed in seeds:
                started, chance, kind = (
                    time.monotonic(),
                    random.Random(seed),
                    [*_INPUTS][seed // 2 % len(_INPUTS)],
                )
                listen, is_direct = _troublemaker(troubles, chance), chance.random() < 0.5
                model = models[seed % 2].set_params(progress=listen)
                with forks.client(direct_to_workers=is_direct):
                    troubles.start(chance.choice(["join", "retirement", "pause"]), chance)  # before any pass
                    found = _without_hanging(
                        lambda model=model, kind=kind: _outcome(
                            model, _INPUTS[kind](path), folder / "labels.npy"
                        )
                    )
                times.append(time.monotonic() - started)
                if found != expected[seed % 2]:
                    raise AssertionError(f"with seed {seed}, the fit of a {kind} differs from the local one")
                troubles.finish()
        if crashes := set(forks.exit_codes()) - {0, -signal.SIGKILL}:
            raise AssertionError(f"workers have crashed, with the exit codes {crashes}")
    return troubles.counts, times


def _troublemaker(troubles: Troubles, chance: random.Random) -> Callable[[dkmeans.ProgressEvent], None]:
    """Return a listener that starts an event after every fourth pass or so."""
    n_kills = 0

    def listen(progress: dkmeans.ProgressEvent) -> None:
        nonlocal n_kills
        if progress.fraction == 1 and chance.random() < 0.25:
            (event,) = chance.choices(EVENTS, [4, 3, 2 * (n_kills < _MOST_KILLS), 1, 1])
            n_kills += event == "kill"
            troubles.start(event, chance)

    return listen


def soak(bench: Bench) -> str:
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    counts, times = soaked(bench.folder, range(3, 5) if bench.toy else range(30))
    heading = [
        "Fits with the local bits",
        "Joins",
        "Retirements",
        "Kills",
        "Pauses",
        "Freezes",
        "Median",
        "Longest",
    ]
    spans = seconds(float(np.median(times))), seconds(max(times))
    return table(heading, [[f"all {len(times)}", *(counts[event] for event in EVENTS), *spans]])
