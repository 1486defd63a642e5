import gc
import os
import tempfile

import hypothesis

from tests import typechecking

typechecking.install()

# The command line caches compiled code. Tests, and the processes they start, share a private cache.
os.environ.setdefault("XDG_CACHE_HOME", tempfile.mkdtemp(prefix="jaxfair-tests-"))
os.environ["MPLBACKEND"] = "agg"
gc.set_threshold(200_000, 20, 100)  # Tracing makes many small objects.

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")
