"""The `report` command, from run folders to a page."""

import json
import re
import shutil
from html.parser import HTMLParser

import pytest

from transports import train_on
from wgc_mpi import report
from wgc_mpi.api import fit, prepare_arrays
from wgc_mpi.dataset.example import paper_regression
from wgc_mpi.engine.transports.simulated import SimulatedTransport
from wgc_mpi.runs.round_log import HEADER


class Page(HTMLParser):
    def __init__(self, *runs):
        super().__init__()
        out = runs[0].parent / "page.html"
        assert report.main([*map(str, runs), "--out", str(out)]) == 0
        self.source, self.text, self.tags = out.read_text(encoding="utf-8"), "", []
        self.feed(self.source)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    root = tmp_path_factory.mktemp("report")
    data = prepare_arrays(*paper_regression(), root / "data")
    fit(data, out=root / "alone")
    settings = {"rho": 2, "stragglers": 2, "slow_workers": 2, "slow_seconds": 0.05, "step": 1e-6}
    train_on(SimulatedTransport(6), data, root / "cluster", tol=0, max_iter=30, **settings)
    return root


@pytest.fixture
def run(originals, tmp_path):
    return shutil.copytree(originals / "cluster", tmp_path / "cluster")


def test_a_page_has_every_chart_and_needs_nothing_else(run):
    page = Page(run)
    assert page.tags.count("svg") == 9
    assert "2 of 6 workers are usually slow" in page.text
    assert "24 of 48 blocks" in page.text
    targets = re.findall(r'(?:href="|src="|url\()([^")]*)', page.source)
    outside = [
        t for t in targets if not t.startswith("data:") and f'id="{t[1:]}"' not in page.source
    ]
    assert targets and not outside


def test_one_process_at_rho_one(originals):
    text = Page(originals / "alone").text
    assert "nothing is sampled" in text
    assert "With one worker" in text


def test_names_stay_text_and_tell_runs_apart(originals, tmp_path):
    name = "_<blink>$\\frac{&amp;$"
    twins = [shutil.copytree(originals / "alone", tmp_path / side / name) for side in "ab"]
    page = Page(*twins)
    assert "blink" not in page.tags
    assert all(str(twin) in page.text for twin in twins)


@pytest.mark.parametrize("rounds", [0, 1])
def test_an_unfinished_run_shows_its_whole_rounds(run, rounds):
    (run / "summary.json").unlink()
    lines = (run / "rounds.csv").read_text().splitlines(keepends=True)
    (run / "rounds.csv").write_text("".join(lines[: rounds + 1]) + lines[-1][:25])
    page = Page(run)
    assert "unfinished" in page.text
    assert f"Rounds</th><td>{rounds}</td>" in page.source


@pytest.mark.slow
def test_a_long_diverging_run_gives_a_small_page(run):
    (run / "summary.json").unlink()
    rows = (
        f"{i},{i},{i / 100},{'inf' if i > 19000 else 1.03**i},nan,0.01,0.004,0.006,0,0,"
        f"1 {2 + i % 2},0.005 0.01,{3 - i % 2},0.011\n"
        for i in range(1, 20001)
    )
    (run / "rounds.csv").write_text(HEADER + "".join(rows))
    page = Page(run)
    assert "20,000" in page.text
    assert len(page.source) < 500_000


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("rounds.csv", None, "rounds.csv is missing"),
        ("rounds.csv", "", "rounds.csv is damaged"),
        ("rounds.csv", HEADER + "1,0,0.1\n", "line 2 is not a round"),
        ("rounds.csv", HEADER + "1,0,1,1,1,1,1,0,0,0,1 2,0.5,,\n", "line 2 is not a round"),
        ("rounds.csv", HEADER + "1,0,1,1,1,nan,1,0,0,0,1,0.5,,\n", "round_seconds is not"),
        ("plan.h5", "words", "plan.h5 is damaged"),
        ("summary.json", "{", "summary.json is damaged"),
        (
            "summary.json",
            json.dumps({"format": "wgc_mpi summary", "format_version": 1}),
            "summary.json is damaged",
        ),
    ],
)
def test_a_damaged_run_gives_one_message_and_no_page(run, capsys, name, content, message):
    (run / name).unlink()
    if content is not None:
        (run / name).write_text(content)
    assert report.main([str(run), "--out", str(run / "page.html")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (run / "page.html").exists()


@pytest.mark.parametrize(("name", "message"), [("typo", "is missing"), ("data", "not the folder")])
def test_what_is_no_run_is_refused(originals, tmp_path, capsys, name, message):
    assert report.main([str(originals / name), "--out", str(tmp_path / "page.html")]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("name", ["rounds.csv", "summary.json"])
def test_the_page_never_takes_the_place_of_a_runs_file(run, name):
    (run / "summary.json").unlink()
    before = {file: file.read_bytes() for file in run.iterdir()}
    assert report.main([str(run), "--out", str(run / name)]) == 2
    assert {file: file.read_bytes() for file in run.iterdir()} == before
