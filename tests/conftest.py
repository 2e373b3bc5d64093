import gc
import json
import os
import shutil

import jax
import pytest
from hypothesis import settings
from paths import PROBLEMS

from fcdr_jax._command.main import main

# The files that take longest run first, so that the workers finish together.
FIRST = ["manual", "experiments", "tolerance_study", "fit_experiments", "boxes", "ladder"]
FIRST += ["array_states", "tolerance", "memories", "quantities", "command_tolerance", "cluster"]


def _compile_cheaply():
    """Most of the suite's time is compiling. Subprocesses keep the settings that users have."""
    flags = [
        "--xla_backend_optimization_level=1",
        "--xla_llvm_disable_expensive_passes=true",
        "--xla_cpu_parallel_codegen_split_count=1",
        "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops",
    ]
    if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it no longer knows
        flags.append("--xla_cpu_use_fusion_emitters=false")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XLA_FLAGS", " ".join(flags))
        jax.jit(abs)(0)  # XLA reads its flags once


COMPILES_CHEAPLY = "XLA_FLAGS" not in os.environ
if COMPILES_CHEAPLY:
    _compile_cheaply()
    jax.config.update("jax_traceback_in_locations_limit", 0)
gc.freeze()  # or each full collection would walk all of JAX
gc.set_threshold(100_000)  # tracing makes millions of objects, and few cycles
jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    places = {f"test_{name}": place for place, name in enumerate(FIRST)}
    items.sort(key=lambda item: places.get(item.path.stem, len(FIRST)))


@pytest.fixture(autouse=True, scope="session")
def _private_cache(tmp_path_factory):
    """Keep the command's compilation cache out of the user's folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Thousands of kernels in one process would exhaust its memory mappings."""
    yield
    jax.clear_caches()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Unoptimised code compiles in half the time, and runs about six times slower."""
    is_brief = item.get_closest_marker("optimised") is None
    jax.config.update("jax_disable_most_optimizations", COMPILES_CHEAPLY and is_brief)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles something that no cache held."""
    seen, hits = [], []

    def note_hit(event, **_):
        if event.endswith("/cache_hits"):
            hits.append(event)

    def listen(event, seconds, **details):
        if "backend_compile" in event:  # which JAX also reports after a hit
            if not hits:
                seen.append(details)
            hits.clear()

    jax.monitoring.register_event_listener(note_hit)
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
    jax.monitoring.unregister_event_listener(note_hit)


@pytest.fixture
def fcdr(tmp_path, monkeypatch, capsys):
    """Run the command in a folder of problem files; return its output, or its error line."""
    shutil.copytree(PROBLEMS, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def run(line, *, fails=False):
        code = main(line.split())
        out, err = capsys.readouterr()
        assert (code != 0) == fails, err
        if fails:
            assert (out, err.count("\n")) == ("", 1)
            return err
        return json.loads(out) if "--json" in line else out + err

    return run
