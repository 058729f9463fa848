import contextlib
import gc
import os
import signal
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from nlmacro.runtime.compiling import release_compiled_code
from tests import compiler, shapes

compiler.set_up()
shapes.check_everywhere()
# Each core has its worker. BLAS threads would spin on the other's, here and in subprocesses.
threadpool_limits(1, user_api="blas")
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# A shell's background job ignores Ctrl-C, and so would the processes that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)
# The command would keep compiled code in the user's own folder.
os.environ["NLMACRO_CACHE"] = (CACHE := tempfile.TemporaryDirectory()).name
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    # Tracing makes so many objects that the collector would keep walking through all the modules.
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    compiler.optimise(any(map(item.get_closest_marker, ["optimised", "long"])))


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data files, which may not be redistributed with the project."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("NLMACRO_DATA", default))
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("NLMACRO_REQUIRE_DATA") else pytest.skip
        stop("the real data are absent: set NLMACRO_DATA to their folder")
    return folder


@pytest.fixture
def x64():
    """Float64 for tests that call the numerical core directly, as entry points do."""
    with jax.enable_x64(True):
        yield


@contextlib.contextmanager
def watching_compilations():
    compiled = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield compiled
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def compilations():
    """A list that grows whenever JAX compiles, or takes a program from the cache on disk."""
    with watching_compilations() as compiled:
        yield compiled


@pytest.fixture(autouse=True)
def bounded_compiled_code():
    with watching_compilations() as compiled:
        yield
    if compiled:
        release_compiled_code()
