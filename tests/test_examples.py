"""The examples, studies and benchmarks run as scripts."""

import contextlib
import io
import re
import runpy
import subprocess
import sys
import warnings

import pytest
import sklearn
from helpers import ROOT
from matplotlib import pyplot


def start(script, *arguments, folder):
    """Run it in an interpreter of its own, as a user does."""
    command = [sys.executable, ROOT / "examples" / script, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def run(script, *arguments, folder, strict=False, **environment):
    """Run it in this one, which saves the imports. A ``strict`` run must give no warning."""
    path, output = ROOT / "examples" / script, io.StringIO()
    with (
        pytest.MonkeyPatch.context() as patch,
        warnings.catch_warnings(),
        sklearn.config_context(),
        contextlib.redirect_stdout(output),
    ):
        patch.chdir(folder)
        patch.syspath_prepend(path.parent)
        patch.setattr(sys, "argv", [str(path), *arguments])
        for name, value in environment.items():
            patch.setenv(name, value)
        warnings.simplefilter("ignore")
        warnings.simplefilter("error" if strict else "ignore", UserWarning)
        # What pyparsing deprecates in an old matplotlib is a UserWarning too.
        warnings.simplefilter("ignore", DeprecationWarning)
        runpy.run_path(str(path), run_name="__main__")
    pyplot.close("all")
    return output.getvalue()


@pytest.mark.parametrize(
    ("script", "count"),
    [
        ("quickstart.py", 1),
        ("decimal_slips.py", 2),
        ("election_survey.py", 1),
        ("weekly_monitoring.py", 2),
    ],
)
def test_examples_find_the_planted_errors(script, count, tmp_path):
    found = re.findall(r"(\d+) of the (\d+) ", run(script, folder=tmp_path))
    assert len(found) == count
    assert all(int(flagged) >= 0.9 * int(planted) for flagged, planted in found)


def test_the_chick_example_finds_each_kind_of_error_for_its_reason(tmp_path):
    output = run("chick_weights.py", folder=tmp_path)
    found = re.findall(
        r"^([\w ]+): (\d+) of (\d+) flagged, mostly for '([\w ]+)'", output, re.MULTILINE
    )
    reasons = {kind: reason for kind, _, _, reason in found}
    assert reasons["slip in the weight"] == "response"
    assert reasons["slip in the day"] == "covariate"
    assert reasons["wrong chick"] == "within subject"
    shares = {kind: int(flagged) / int(rows) for kind, flagged, rows, _ in found}
    assert shares.pop("untouched", 0) < 0.03
    assert min(shares.values()) > 0.6


@pytest.mark.parametrize(
    "study",
    [
        "irlts_paper",
        "families",
        "gmwm_paper",
        "breakdown",
        "intervals",
        "dispersion",
        "dropout",
        "efficiency",
        "forecasts",
        "judging",
        "lags",
        "new_subjects",
        "populations",
        "public_data",
        "ratings",
        "real_classes",
        "score_tests",
        "skewed",
        "starts",
        "trials",
        "weights",
    ],
)
@pytest.mark.slow(but="_paper|real_classes")
def test_studies_in_quick_mode(study, tmp_path):
    # This one hands its workers the data that it has loaded.
    how, jobs = (start, "2") if study == "trials" else (run, "1")
    output = how(f"studies/{study}.py", "--quick", "--jobs", jobs, folder=tmp_path)
    assert len(re.findall(r"^\|.*\d.*\|$", output, re.MULTILINE)) >= 4
    assert (tmp_path / f"{study}.png").exists() == (study in ("families", "breakdown"))


@pytest.mark.slow
def test_a_study_gives_the_same_on_any_workers(tmp_path):
    ways = [(run, ["--jobs", "1"]), (start, ["--jobs", "2"]), (start, ["--dask"])]
    outputs = {how("studies/gmwm_paper.py", "--quick", *way, folder=tmp_path) for how, way in ways}
    assert len(outputs) == 1


@pytest.mark.slow
def test_the_race_skips_absent_rivals(tmp_path):
    output = run("studies/race.py", "--quick", "--jobs", "1", folder=tmp_path, PATH="")
    assert output.count("is skipped: Rscript is not installed") == 2
    classical, robust = re.search(r"gross outliers \| (.*?) \| (.*?) \|", output).groups()
    assert float(robust) < 2 < float(classical)
    assert (tmp_path / "race.png").exists()


def test_speed_benchmark_skips_absent_peers(tmp_path):
    output = run("benchmarks/speed.py", "--quick", folder=tmp_path, PATH="")
    assert output.count("skipped: Rscript is not installed") == 10
    assert len(re.findall(r"statsmodels [\d.]+ ms", output)) == 3


def test_mmrm_benchmark_skips_its_absent_peer(tmp_path):
    output = run("benchmarks/mmrm.py", "--quick", folder=tmp_path, PATH="")
    assert "mmrm is skipped" in output
    assert re.search(r"100 x 8 \| nan ms \| [\d.]+ ms", output)
    assert "| 40 | 4 | 30% | 100 |" in output


def test_arrivals_benchmark(tmp_path):
    output = run("benchmarks/arrivals.py", "--quick", folder=tmp_path)
    assert len(re.findall(r"Regressor \| 10,000( \| \d+){3} ", output)) == 3


@pytest.mark.slow
def test_growth_benchmark(tmp_path):
    output = run("benchmarks/growth.py", "--quick", "--only", "largest", folder=tmp_path)
    assert re.search(r"IRLTSGEERegressor \| [\d.]+ s", output)


def test_the_trial_example_gives_both_fits_at_each_visit(tmp_path):
    output = run("depression_trial.py", folder=tmp_path, strict=True)
    assert len(re.findall(r"BtheB - TAU +-\S+ +\S+ +-\d", output)) == 4
    assert (tmp_path / "depression_trial.png").exists()


def test_the_wheeze_example_gives_three_measures(tmp_path):
    output = run("childhood_wheeze.py", folder=tmp_path, strict=True)
    odds, risks, difference = map(float, re.findall(r"non-smoker +([\d.]+)", output)[:3])
    assert odds > risks > 1 > difference > 0


def test_the_ratings_example_keeps_the_trend_that_the_classical_fit_loses(tmp_path):
    output = run("skin_ratings.py", folder=tmp_path)
    row = re.findall(r"^day +(.*)$", output, re.MULTILINE)[-1]
    clean, _, classical, resistant = map(float, row.split()[::2])
    assert abs(resistant - clean) < 0.2 * abs(classical - clean)


@pytest.mark.slow
def test_the_dropout_example_gives_four_analyses_that_agree_before_anyone_leaves(tmp_path):
    output = run("trial_dropout.py", folder=tmp_path, strict=True)
    first = re.search(r"^bdi.2m(.*)$", output, re.MULTILINE)[1]
    assert list(map(float, first.split()[::2])) == pytest.approx([-3.9] * 4, abs=0.3)
