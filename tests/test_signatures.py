"""A released call still works: no argument is dropped, moved or given another default."""

import json

import pytest
from helpers import ESTIMATORS, REGRESSORS, ROOT
from reference.make_signatures import describe, public_signatures

from skrobustgee import GEEClassifier

RELEASES = sorted((ROOT / "tests" / "reference").glob("signatures_*.json"))
# These defaults gave wrong results, and the upgrade page says how to ask for the old ones.
CORRECTED = {
    "0.4.0": {("GMWMMultinomialClassifier", name) for name in ("distance_cutoff", "leverage")},
    "0.5.0": {
        *((estimator.__name__, "cov_type") for estimator in ESTIMATORS),
        *((estimator.__name__, "correlation") for estimator in [*REGRESSORS, GEEClassifier]),
        ("OrdinalGEEClassifier", "association"),
    },
}


def breaks(released, current):
    """Return the names of the parameters on which the signatures are not compatible."""
    positional = [each for each in released if not each[1].startswith(("KEYWORD", "VAR_KEY"))]
    moved = [each[0] for at, each in enumerate(positional) if current[at : at + 1] != [each]]
    lost = [each[0] for each in released[len(positional) :] if each not in current]
    new = [each for each in current if each[0] not in [name for name, _, _ in released]]
    new = [each for each in new if each[1] != "VAR_KEYWORD"]
    unsafe = [name for name, kind, default in new if kind != "KEYWORD_ONLY" or default is None]
    return moved + lost + unsafe


def test_released_signatures_hold():
    current = public_signatures()
    assert RELEASES
    for release in RELEASES:
        released = json.loads(release.read_text())
        assert released.keys() <= current.keys()
        faults = {
            (path, name) for path in released for name in breaks(released[path], current[path])
        }
        version = release.stem.removeprefix("signatures_")
        corrected = {*changes for later, changes in CORRECTED.items() if later > version}
        assert faults == {(path, name) for path, name in corrected if path in released}


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, []),
        (lambda a, b=1, *, c=2, **more: 0, []),
        (lambda a, b=1: 0, ["c"]),
        (lambda b, a=1, *, c=2: 0, ["a", "b"]),
        (lambda a, *, b=1, c=2: 0, ["b"]),
        (lambda a, b=1, *, c=5: 0, ["c"]),
        (lambda a, b=1, *, c=2, d: 0, ["d"]),
        (lambda a, b=1, d=3, *, c=2: 0, ["d"]),
    ],
)
def test_the_check_sees_each_kind_of_break(changed, expected):
    assert breaks(describe(lambda a, b=1, *, c=2: 0), describe(changed)) == expected
