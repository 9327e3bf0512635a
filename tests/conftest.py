import gc
import os
import re
from collections import defaultdict

import pytest
from hypothesis import HealthCheck, Phase, settings

# The tests run in parallel processes, on matrices too small to gain from threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

SLOW = bool(os.environ.get("SLOW"))

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.explicit, Phase.generate],  # Shrinking a failing fit takes many minutes.
    max_examples=int(os.environ.get("EXAMPLES", 30 if SLOW else 10)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def routing():
    import sklearn  # Only now, or NumPy would start with its threads.

    with sklearn.config_context(enable_metadata_routing=True):
        yield


def covering(cases):
    """Return a few of a test's cases, among which each value of each parameter occurs."""
    values = {case: {(k, repr(v)) for k, v in case.callspec.params.items()} for case in cases}
    chosen, lacking = [], set().union(*values.values())
    while lacking:
        chosen.append(max(cases, key=lambda case: len(values[case] & lacking)))
        lacking -= values[chosen[-1]]
    return chosen


def pytest_collection_modifyitems(config, items):
    """Unless SLOW is set, leave out the repetitions that the markers in pyproject.toml describe."""
    if SLOW:
        return
    left_out, crossed = set(), defaultdict(list)
    for item in items:
        slow = item.get_closest_marker("slow")
        if item.get_closest_marker("crossed"):
            crossed[item.function].append(item)
        elif slow and not (slow.kwargs and re.search(slow.kwargs["but"], item.callspec.id)):
            left_out.add(item)
    for cases in crossed.values():
        left_out |= set(cases) - set(covering(cases))
    config.hook.pytest_deselected(items=[item for item in items if item in left_out])
    items[:] = [item for item in items if item not in left_out]


def pytest_collection_finish():
    """Spare the collector the modules and tests, which it would otherwise walk again and again."""
    gc.freeze()
