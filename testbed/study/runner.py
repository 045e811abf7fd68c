"""Runs trials in this process, on local cores, or on a Dask cluster."""

import multiprocessing
import os
import re
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, wait
from contextlib import closing, contextmanager

from testbed.base.errors import InputError, TestbedError
from testbed.study.plugin import Plugin
from testbed.study.results import Results, gather
from testbed.study.scenario import Scenario
from testbed.study.trial import Outcome, rehearse, run_trial

MOST_TRIALS = 10_000
CONNECT_S = 10.0  # for the scheduler to answer
WORKER_S = 60.0  # for its first worker to join

Job = tuple[Scenario, int, int, int, list[Plugin]]  # the arguments of `run_trial`
Outcomes = Generator[Outcome, None, None]


def run_study(
    scenario: Scenario,
    trials: int,
    seed: int,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str, int, int], object] = lambda stage, done, total: None,
    methods: Sequence[str] = (),
) -> Results:
    """The results depend on the scenario, `trials` and `seed`, and not on where trials run.

    The scenario's channels are shared out among the trials. `progress` is called after each trial.
    `methods` are the user's, each as FILE.py:NAME or package.module:NAME.
    """
    if not 1 <= trials <= MOST_TRIALS:
        raise InputError(f"trials must be from 1 to {MOST_TRIALS}, not {trials}")
    if seed < 0:
        raise InputError(f"the seed must not be negative, and is {seed}")
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}")
    if workers is not None and scheduler is not None:
        raise InputError("give --workers or --scheduler, not both: a cluster has its own workers")
    if plugins := [Plugin.find(text) for text in methods]:
        rehearse(scenario, plugins)
    share, extra = divmod(scenario.channels, trials)
    jobs = [(scenario, seed, index, share + (index < extra), plugins) for index in range(trials)]
    if scheduler is not None:
        source = _on_cluster(jobs, scheduler.strip())
    elif (processes := min(workers or _cores(), trials, _most_workers())) > 1:
        source = _on_cores(jobs, processes)
    else:
        source = (run_trial(*job) for job in jobs)
    outcomes = []
    with closing(source):
        for outcome in source:
            outcomes.append(outcome)
            progress("trials", len(outcomes), trials)
    return gather(scenario, seed, outcomes)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _most_workers() -> int:
    return 61 if sys.platform == "win32" else MOST_TRIALS  # a larger pool is refused there


def _on_cores(jobs: list[Job], processes: int) -> Outcomes:
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(processes, context, initializer=_follow_parent) as pool:
        try:
            with _ctrl_c_held():
                futures = [pool.submit(run_trial, *job) for job in jobs]
            for future in futures:
                while not wait([future], 0.25).done:
                    pass  # on Windows, Ctrl-C does not end a wait
                yield future.result()
        except BaseException as error:
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()  # or leaving would wait for every trial
            if isinstance(error, BrokenExecutor):
                raise TestbedError(
                    "a worker process died, perhaps for lack of memory; try fewer --workers"
                ) from None
            raise


@contextmanager
def _ctrl_c_held() -> Iterator[None]:
    """Workers inherit the mask, so Ctrl-C draws no traceback from one that is still starting."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _follow_parent() -> None:
    """Leave Ctrl-C and the standard output to the parent, and do not outlive it."""

    def exit_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    sys.stdout = sys.stderr
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_with_parent, daemon=True).start()


def _on_cluster(jobs: list[Job], address: str) -> Outcomes:
    found = re.fullmatch(r"(?:tcp://|tls://)?(?:[\w.-]+|\[[\da-fA-F:]+\]):(\d{1,5})", address)
    if not found or not 0 < int(found[1]) < 2**16:
        raise InputError(f"--scheduler must look like tcp://HOST:8786, not {address!r}")
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask; in testbed's source folder, run: pip install '.[dask]'"
        ) from None
    try:
        client = Client(address, timeout=CONNECT_S, set_as_default=False)
    except Exception as error:  # Dask raises many kinds, its own among them
        raise TestbedError(f"cannot use a Dask scheduler at {address}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=WORKER_S)
        except TimeoutError:
            raise TestbedError(
                f"no worker joined the scheduler within {WORKER_S:g} s; "
                f"start one with: dask worker {address}"
            ) from None
        try:
            for future in [client.submit(run_trial, *job, pure=False) for job in jobs]:
                yield future.result()
        except InputError as error:
            raise InputError(f"on the cluster, {error}") from None
        except Exception as error:
            raise TestbedError(
                f"a trial failed on the cluster ({type(error).__name__}: {error}); "
                "the scheduler and every worker need this version of testbed"
            ) from None
