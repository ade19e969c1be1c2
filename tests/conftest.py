import os
import shutil
import tempfile

# Workers already fill the cores, and idle BLAS threads would spin on them. Workers inherit this.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Most of the time goes into compiling, so workers and subprocesses share what they compile."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        jax.config.update("jax_compilation_cache_dir", folder)


@pytest.fixture
def x64():
    """Tests run in JAX's default float32 mode unless they ask for this."""
    with jax.enable_x64(True):
        yield
