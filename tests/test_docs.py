"""The manual's code runs and prints what it shows; the examples run at a small size."""

import doctest
import re
import subprocess
import sys
from pathlib import Path

import pytest

import skglmmboot
from tests.helpers import quiet

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A python block, and the text block that directly follows it with its output.
BLOCK = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")


def assert_same_output(actual, shown):
    """Allow a number to differ by one in its last digit, which rounding can flip."""
    assert NUMBER.sub("#", actual).split() == NUMBER.sub("#", shown).split()
    for got, expected in zip(
        NUMBER.findall(actual), NUMBER.findall(shown), strict=True
    ):
        digits, _, exponent = expected.partition("e")
        unit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
        assert float(got) == pytest.approx(float(expected), abs=1.01 * unit)


@quiet
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))],
    ids=lambda page: page.name,
)
def test_the_code_of_a_page(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code, shown in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(code, str(page), "exec"), namespace)
        assert_same_output(capsys.readouterr().out, shown)


@pytest.mark.parametrize(
    "public",
    [
        skglmmboot.FractionalLogitMixedRegressor,
        skglmmboot.BootstrapInference,
        skglmmboot.JackknifeInference,
        skglmmboot.WaldInference,
        skglmmboot.BoostedMixedRegressor,
        skglmmboot.compare_models,
        skglmmboot.datasets.make_fractional_mixed,
        skglmmboot.metrics.mean_quasi_deviance,
    ],
)
def test_a_docstrings_example(public):
    test = doctest.DocTestParser().get_doctest(public.__doc__, {}, "example", None, 0)
    result = doctest.DocTestRunner().run(test)
    assert result.attempted > 0 == result.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8"))
    for name, anchor in links:
        target = page.parent / (name or page.name)
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text("utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_site_and_the_readme_list_every_page():
    site, readme = ((ROOT / n).read_text("utf-8") for n in (".mkdocs.yml", "README.md"))
    names = {page.name for page in PAGES[1:]}
    assert set(re.findall(r"[\w-]+\.md", site)) == names
    unlisted = names - set(re.findall(r"docs/([\w-]+\.md)", readme))
    assert unlisted == {"index.md", "docstrings.md"}


def test_the_api_page_names_everything_public():
    page, names = (ROOT / "docs" / "api.md").read_text("utf-8"), set(skglmmboot.__all__)
    for module in (skglmmboot.effects, skglmmboot.metrics, skglmmboot.datasets):
        names.update(module.__all__)
    for kind in (
        skglmmboot.FractionalLogitMixedRegressor,
        skglmmboot.BootstrapInference,
        skglmmboot.JackknifeInference,
        skglmmboot.WaldInference,
        skglmmboot.BoostedMixedRegressor,
    ):
        names.update(kind().get_params())
        names.update(
            n
            for n in dir(kind)
            if not n.startswith(("_", "set_", "get_meta", "get_par"))
        )
    assert names - set(re.findall(r"\w+", page)) == set()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        # GroupKFold's own folds differ between versions of scikit-learn.
        ("quickstart.py --n-resamples 99", "known districts (KFold): 0.65"),
        ("interpretation.py --n-resamples 39", "size: large vs small"),
        ("contest/run.py --size smoke", "wins of 2"),
        ("benchmarks/boosting.py --smoke", "boosting fits"),
        ("benchmarks/predictive.py --smoke", "after update_levels"),
        ("field_trial.py", "df_denominator"),
        ("simulation/few_blocks.py --size smoke", "split plot"),
        ("tools/draw_pictures.py example-forecast.md --output .", "forecast_years"),
        ("simulation/paper_study.py --size smoke", "Bootstrap width over base width"),
        (
            "simulation/remedies.py --size smoke --only schools --n-jobs 2",
            "check fires",
        ),
        ("simulation/model_comparison.py --size smoke --only 30", "False rejections"),
        ("simulation/dispersion_bias.py --size smoke", "with a warning"),
        ("benchmarks/real_shapes.py --smoke", "Real shapes"),
        ("benchmarks/small_data.py --smoke", "Per resample"),
        ("benchmarks/large_data.py --smoke", "Growth"),
        ("benchmarks/jackknife.py --smoke", "share of a run"),
        ("benchmarks/against_release.py --smoke", "Against release"),
        ("benchmarks/crossed.py --smoke", "Against the exact solver"),
        ("benchmarks/two_workers.py --smoke", "Speed-up"),
    ],
)
def test_an_example_runs(command, expected, tmp_path):
    assert expected in " ".join(run_example(command, tmp_path).split())


def run_example(command, folder):
    script, *options = command.split()
    arguments = [sys.executable, "-X", "utf8", ROOT / "examples" / script, *options]
    return subprocess.check_output(arguments, cwd=folder, encoding="utf-8")


@pytest.mark.slow
def test_a_simulation_resumes_after_being_killed(tmp_path):
    command = "simulation/calibration.py --size smoke --only arms"
    whole = run_example(command, tmp_path)
    path = tmp_path / "output" / "calibration.jsonl"
    records = path.read_text()
    path.write_text(records[: len(records) * 2 // 3])
    assert run_example(f"{command} --n-jobs 2", tmp_path) == whole
    assert path.read_text() == records
