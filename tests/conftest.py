"""Settings shared by every test."""

import os
import signal
from pathlib import Path

import hypothesis
import jax
import jaxlib
import pytest

from benchmarks.data import MissingInput

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which each have a core
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # and share any GPU
jax.config.update("jax_num_cpu_devices", 8)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    """Only the heavy tests are not bound by compilation, so the others trade run time for it."""
    is_light = config.option.markexpr in ("not slow and not heavy", "slow and not heavy")
    if is_light and "XLA_FLAGS" not in os.environ:
        flags = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
        if jaxlib.__version__.startswith("0.10."):  # XLA aborts on a flag that it does not know
            flags.append("--xla_cpu_use_fusion_emitters=false")
        os.environ["XLA_FLAGS"] = " ".join(flags)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """A test that needs a data set or a peer is skipped without it."""
    try:
        return (yield)
    except MissingInput as error:
        pytest.skip(str(error))


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def pretend(monkeypatch):
    """Make the choices for another kind of device."""
    return lambda kind: monkeypatch.setattr(jax, "default_backend", lambda: kind)


@pytest.fixture
def ctrl_c():
    """Python's own handler, which a job that a shell starts in the background does not get."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled program holds memory maps, of which a process has a limited number."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or len(maps.read_text().splitlines()) > 25_000:
        jax.clear_caches()


@pytest.fixture(params=["plain", pytest.param("default", marks=pytest.mark.slow)])
def options(request):
    """A sampler that is quick to compile, and in the long runs the default one."""
    from tests.support import PLAIN  # starts JAX, which must wait for the flags above

    return PLAIN if request.param == "plain" else {}
