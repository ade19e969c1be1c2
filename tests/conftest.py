import jax
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    """Tests run in JAX's default float32 mode unless they ask for this."""
    with jax.enable_x64(True):
        yield
