import os
from pathlib import Path

# Tests run side by side; BLAS threads on top of that only fight for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

# Workers take whole files, in order. The longest come first, and `control`, which keeps no real
# time, runs while CI's SoapySDR trial does. Short ones come last, so the workers end together.
FIRST, LAST = ("control", "test_docs.py"), ("sim", "calibration", "dsp", "stored", "config", "base")


def pytest_collection_modifyitems(items):
    places = {name: k for k, name in enumerate((*FIRST, None, *LAST))}
    here = Path(__file__).parent

    def place(item):
        name = item.path.relative_to(here).parts[0] if item.path.is_relative_to(here) else None
        return places.get(name, places[None])

    items.sort(key=place)
