"""A pool of the workers of a Dask cluster, which must all have this version of compartmentc."""

import contextlib
import functools
import logging
import pickle
import pkgutil
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from types import ModuleType
from typing import Any

from compartmentc.diagnostics import CompartmentcError, Diagnostic, fail, refuse
from compartmentc.standalone.quiet import ignoring_warnings
from compartmentc.version import VERSION

CONNECT_SECONDS = 10.0

# Looked up by the standard library, so that a machine without compartmentc can answer too.
_VERSION_NAME = "compartmentc.version:VERSION"

# In seconds: between counts of the workers' threads, and before the note that there are none.
_COUNT_INTERVAL, _NO_WORKERS_DELAY = 1.0, 3.0
# Dask spreads tasks that share one input over all workers once there are over two for a thread.
_CHUNKS_PER_THREAD = 3
_UNPICKLE_LOCK = threading.Lock()


class Cluster:
    def __init__(self, work: Callable[[Any], Any], client: Any) -> None:
        packed = pickle.dumps(work, pickle.HIGHEST_PROTOCOL)
        self._client = _connect(client)
        self._owns_client = self._client is not client
        self._name, self._submitted = f"compartmentc-{uuid.uuid4().hex}", 0
        self._open: set[Any] = set()
        self._threads, self._counted = 0, -_COUNT_INTERVAL
        self._last_had_workers, self._has_warned = time.monotonic(), False
        try:
            with self._connected(), ignoring_warnings("Sending large graph"):
                _check_versions(self._client)
                # Scattered data dies with its worker. A task stays with the scheduler.
                self._work = self._client.submit(bytes, packed, key=f"model-{self._name}")
                self._open.add(self._work)
        except BaseException:
            self.close()
            raise

    @property
    def capacity(self) -> int:
        self._count_threads()
        return _CHUNKS_PER_THREAD * max(1, self._threads) + 1

    def submit(self, chunk: Any) -> Any:
        self._submitted += 1
        key = self._name, self._submitted
        # Pickled, since Dask would search a chunk's tuples and lists for tasks of its own.
        arguments = VERSION, self._work, pickle.dumps(chunk, pickle.HIGHEST_PROTOCOL)
        with self._connected():
            future = self._client.submit(run_packed, *arguments, key=key, priority=-self._submitted)
        self._open.add(future)
        return future

    def is_done(self, future: Any, seconds: float) -> bool:
        if future.status in ("pending", "lost"):
            # `wait` works through the current client, which may be another or none.
            with self._connected(), self._client.as_current(), contextlib.suppress(TimeoutError):
                _dask().wait([future], seconds)
        self._count_threads()
        return future.status not in ("pending", "lost")

    def collect(self, future: Any) -> Any:
        with self._connected():
            result = future.result()
        self._open.remove(future)
        future.release()
        if isinstance(result, CompartmentcError):
            raise result
        return result

    def close(self) -> None:
        for future in self._open:
            future.release()
        if self._owns_client:
            with contextlib.suppress(OSError), _without_tracebacks():
                self._client.close(timeout=2)

    def _count_threads(self) -> None:
        """Workers come and go, and a batch queue may start them only once there is work."""
        now = time.monotonic()
        if now < self._counted + _COUNT_INTERVAL:
            return
        with self._connected():
            self._threads, self._counted = sum(self._client.nthreads().values()), now
        if self._threads:
            self._last_had_workers, self._has_warned = now, False
        elif now > self._last_had_workers + _NO_WORKERS_DELAY and not self._has_warned:
            self._has_warned = True
            hint = "Start one with 'dask worker ADDRESS', or stop with Ctrl-C."
            note = Diagnostic("N684", "the cluster has no workers; waiting for one", hint=hint)
            logging.getLogger("compartmentc").warning("%s", note)

    @contextlib.contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except _dask().KilledWorker:
            hint = "Their logs say why. Too little memory is the usual cause."
            raise fail("E685", "one chunk has ended several workers in turn", hint=hint) from None
        except Exception as error:
            is_lost = isinstance(error, CancelledError | _dask().comm.CommClosedError)
            if not is_lost and self._client.status == "running":
                raise
            message = "the scheduler was lost, or cancelled the work"
            raise fail("E682", message, hint="Run it again with the same seed.") from None


def _dask() -> ModuleType:
    try:
        import distributed
    except ImportError:
        hint = "Install it with: pip install 'compartmentc[cluster]'"
        raise refuse("E681", "a cluster needs Dask, which is not installed", hint=hint) from None
    return distributed


def _connect(client: Any) -> Any:
    """The client itself, or a new one if it is an address."""
    client_class = _dask().Client
    hint = "Give a distributed.Client, or an address such as tcp://127.0.0.1:8786."
    if isinstance(client, client_class):
        if client.asynchronous or client.status != "running":
            state = "asynchronous" if client.asynchronous else client.status
            raise refuse("E680", f"the Dask client is {state}", hint=hint)
        return client
    if not isinstance(client, str):
        raise refuse("E680", f"scheduler cannot be a {type(client).__name__}", hint=hint)
    if not _is_address(client):
        raise refuse("E680", f"'{client}' is not the address of a scheduler", hint=hint)

    try:
        return client_class(client, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError, AssertionError) as error:
        reason = f"no answer in {CONNECT_SECONDS:g} s" if isinstance(error, OSError) else error
        hint = "Use the address that 'dask scheduler' prints after 'Scheduler at'."
        raise fail("E682", f"cannot reach a scheduler at {client}: {reason}", hint=hint) from None


def _check_versions(client: Any) -> None:
    try:
        version_there = client.run_on_scheduler(pkgutil.resolve_name, _VERSION_NAME)
    except ImportError:
        version_there = None
    answers = client.run(pkgutil.resolve_name, _VERSION_NAME, on_error="return")
    machines = {"the scheduler": version_there}
    machines |= {f"the worker {x}": answers[x] for x in sorted(answers)}
    for machine, version in machines.items():
        # A worker that has just died is no obstacle.
        if version != VERSION and not isinstance(version, OSError):
            raise _version_mismatch(machine, version if isinstance(version, str) else None, VERSION)


def _version_mismatch(machine: str, version_there: str | None, wanted: str) -> CompartmentcError:
    has = f"compartmentc {version_there}" if version_there else "no compartmentc"
    hint = f"Install compartmentc[cluster]=={wanted} there, and start it again."
    return refuse("E683", f"{machine} has {has}, but the client has {wanted}", hint=hint)


def _is_address(text: str) -> bool:
    scheme, _, location = text.rpartition("://")
    host, _, port = location.rpartition(":")
    has_port = port.isascii() and port.isdigit() and len(port) <= 5 and 0 < int(port) < 65536
    return scheme in ("", "tcp", "tls") and bool(host.strip()) and has_port


@contextlib.contextmanager
def _without_tracebacks() -> Iterator[None]:
    """A client that is closed while it tries to reconnect logs that as a crash."""

    def is_plain(record: logging.LogRecord) -> bool:
        return not record.exc_info

    logger = logging.getLogger("distributed.client")
    logger.addFilter(is_plain)
    try:
        yield
    finally:
        logger.removeFilter(is_plain)


def run_packed(version: str, work: bytes, chunk: bytes) -> Any:
    """Runs on a worker, which may have joined after the versions were checked."""
    if version != VERSION:
        return _version_mismatch("a worker", VERSION, version)
    with _UNPICKLE_LOCK:
        unpacked = _unpack(work)
    try:
        return unpacked(pickle.loads(chunk))
    except CompartmentcError as error:
        # An answer for the user, and no crash for the worker's log.
        return error


# A worker compiles a model once, however many of its chunks it gets.
_unpack = functools.lru_cache(maxsize=2)(pickle.loads)
