"""Jobs on a Dask distributed cluster. Its asynchronous client lets every call have a timeout."""

import asyncio
import logging
import time
import warnings
from collections.abc import Awaitable, Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

import msgspec
from distributed import Client, KilledWorker
from distributed.comm import get_address_host, parse_address

from hil_rig.errors import InputError, RunError
from hil_rig.tasks.worker import REPLY, Failure, Job, Reply, perform

CONNECT_S = 10.0
ANSWER_S = 60.0
NO_WORKER_S = 60.0
_CLOSE_S = 1.0
_LOOK_UP_S = 1.0

Keep = Callable[[Job, Reply], None]


def run_on_cluster(jobs: Iterable[Job], address: str, alone: bool, keep: Keep, bundle: bytes = b"") -> None:
    """Hand each reply to `keep`. The scheduler itself gives a dead worker's job to another."""
    # Dask logs a traceback for each trouble that we report in one line.
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            asyncio.run(_run(iter(jobs), address, alone, keep, bundle))
    finally:
        logging.disable(logging.NOTSET)


async def _run(jobs: Iterator[Job], address: str, alone: bool, keep: Keep, bundle: bytes) -> None:
    try:
        scheme, location = parse_address(address)
    except ValueError:
        scheme = location = ""
    host, _, port = location.rpartition(":")
    if scheme not in ("tcp", "tls") or not (host and port.isdecimal() and 0 < int(port) < 65536):
        raise InputError(f'--scheduler: "{address}" is not an address such as tcp://127.0.0.1:8786')
    client = Client(address, asynchronous=True, timeout=CONNECT_S, set_as_default=False)
    try:
        try:
            await asyncio.wait_for(client, CONNECT_S + 1)
        except Exception as error:
            cause = "" if isinstance(error, OSError) else f" ({type(error).__name__}: {error})"
            raise InputError(
                f"--scheduler: no Dask scheduler answered at {address} within {CONNECT_S:g} s{cause}"
            ) from None
        await _Cluster(client, address).run(jobs, alone, keep, bundle)
    finally:
        with suppress(Exception):
            await asyncio.wait_for(client.close(), _CLOSE_S)


class _Cluster:
    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._timing_worker = ""
        self._had_workers = False

    async def run(self, jobs: Iterator[Job], alone: bool, keep: Keep, bundle: bytes) -> None:
        # As a task's result, which the scheduler can make again when every worker that held it has died.
        carried = self._client.submit(bytes, bundle, pure=False) if bundle else bundle
        running: dict[asyncio.Future[Reply], Job] = {}
        following, timeout_s, heard_s = next(jobs, None), 0.0, time.monotonic()
        while following or running:
            threads = await self._threads()
            # Few are queued, so that little goes on running after a Ctrl-C.
            while following and len(running) < (1 if alone else 2 * sum(threads.values())):
                timeout_s = max(timeout_s, following.timeout_s)
                placement = await self._placement_alone(threads) if alone else {}
                if placement is None:
                    break
                future = self._client.submit(
                    perform, msgspec.json.encode(following), carried, pure=False, **placement
                )
                running[asyncio.ensure_future(self._reply(future, following))] = following
                following = next(jobs, None)
            if not running:
                await asyncio.sleep(_LOOK_UP_S)
            else:
                done, _ = await asyncio.wait(running, timeout=_LOOK_UP_S, return_when=asyncio.FIRST_COMPLETED)
                for reply in done:
                    keep(running.pop(reply), reply.result())
                    heard_s = time.monotonic()
            if time.monotonic() - heard_s > timeout_s:
                cause = "no result came" if running else "other tasks kept the machine for timing busy"
                raise RunError(f"{self._address}: {cause} for {timeout_s:g} s")

    async def _reply(self, future: Any, job: Job) -> Reply:
        try:
            return REPLY.decode(await future)
        except KilledWorker:
            return Failure(f"{job.label}: every worker that took it died")
        except CancelledError:
            raise self._lost() from None
        except Exception as error:
            raise RunError(
                f"{job.label}: the cluster could not run it ({type(error).__name__}: {error}); "
                "its scheduler and workers each need this release of hil-rig"
            ) from None

    async def _threads(self) -> dict[str, int]:
        """The number of threads of each worker, once there is one."""
        deadline_s = time.monotonic() + NO_WORKER_S
        while not (threads := await self._ask(self._client.nthreads)):
            if time.monotonic() > deadline_s:
                error = RunError if self._had_workers else InputError
                raise error(f"the scheduler at {self._address} has had no worker for {NO_WORKER_S:g} s")
            await asyncio.sleep(_LOOK_UP_S)
        self._had_workers = True
        return dict(threads)

    async def _placement_alone(self, threads: dict[str, int]) -> dict[str, Any] | None:
        """Where a timed job goes: the same worker while it lives. None while anyone's task runs on its machine."""
        if self._timing_worker not in threads:
            self._timing_worker = min(threads)
        try:
            busy = await asyncio.wait_for(self._client.call_stack(), ANSWER_S)
        except Exception:  # A worker is dying. If it is the scheduler, the next question will show it.
            return None
        if get_address_host(self._timing_worker) in map(get_address_host, busy):
            return None
        return {"workers": [self._timing_worker], "allow_other_workers": True}

    async def _ask(self, question: Callable[[], Awaitable[Any]]) -> Any:
        try:
            return await asyncio.wait_for(question(), ANSWER_S)
        except Exception:  # A client that has lost its scheduler fails in many ways.
            raise self._lost() from None

    def _lost(self) -> RunError:
        return RunError(f"the scheduler at {self._address} no longer answers")
