import os

import hypothesis

os.environ["MPLBACKEND"] = "Agg"
# Test processes run side by side; idle BLAS threads would only spin against each other.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")
