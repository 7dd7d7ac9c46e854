import base64
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import xskillscore

import xmmda
from xmmda.verification.cases import Tile


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.mark.slow
def test_a_result_is_scored_beside_the_models_and_stays_out_of_the_pool(run, case):
    run("backtest a.nc b.nc --obs obs.nc -o out.nc")
    heading, *rows = run("verify a.nc out.nc b.nc --obs obs.nc --variable a=t,b=t").stdout.splitlines()
    crps = {row.split()[0]: float(row.split()[1]) for row in rows}
    assert heading.split()[:3] == ["forecast", "crps", "[K]"]
    assert list(crps) == ["out", "a", "b", "pooled"]
    pooled = xr.concat([case["a"], case["b"]], "member")
    assert crps["pooled"] == pytest.approx(xskillscore.crps_ensemble(case["obs"], pooled).item(), rel=1e-3)


@pytest.mark.slow
def test_scores_by_time(run, case):
    rows = [row.split() for row in run("verify a.nc --obs obs.nc --by time").stdout.splitlines()[1:]]
    assert [row[1] for row in rows] == [f"2020-01-0{day}" for day in range(1, 9)]
    bias = (case["a"] - case["obs"]).mean(["member", "lat", "lon"])
    assert [float(row[5]) for row in rows] == pytest.approx(bias.values, rel=1e-3)


def test_the_report_stands_alone_and_names_stay_text(run, case):
    name = r"<script>$\nothing$&amp;"
    case["a"].assign_attrs(units="<b>$").rename("t<i>").to_netcdf("odd.nc")
    case["obs"].drop_attrs().to_netcdf("bare.nc")
    run(f"verify '{name}=odd.nc' --obs bare.nc --report page.html")
    page = Page("page.html")
    assert {name, "t<i>", "crps [<b>$]"} <= set(page.texts)
    assert not page.tags & {"script", "b", "i", "link"}
    assert len(page.links) == 6
    for link in page.links:
        assert base64.b64decode(link.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.usefixtures("case")
def test_names_cannot_steer_the_terminal(run):
    _, row = run("verify 'x\x07\ry=a.nc' --obs obs.nc").stdout.splitlines()
    assert row.startswith("x? y ")


@pytest.mark.slow
def test_the_new_scores_have_flags(run, case):
    flags = "--scores brier,crps --thresholds 280,281 --against b --weights area --by place --seed 3"
    heading, *rows = (
        row.split() for row in run(f"verify a.nc b.nc --obs obs.nc {flags}").stdout.splitlines()
    )
    options = {"scores": "brier", "thresholds": 281, "against": "b", "by": "place", "seed": 3}
    expected = xmmda.verify({"a": case["a"], "b": case["b"]}, case["obs"], **options).brier[0]
    assert heading[:5] == ["forecast", "lat", "lon", "brier>280", "brier>281"]
    assert [float(row[4]) for row in rows[:6]] == pytest.approx(expected.values.ravel(), rel=1e-3)
    assert not run(f"verify a.nc b.nc --obs obs.nc {flags} -o scores.nc").stdout
    assert xr.load_dataset("scores.nc").brier[0].sel(threshold=281).values == pytest.approx(
        expected[..., 0].values
    )


def test_the_report_opens_with_the_answer_and_scores_once(run, case, monkeypatch):
    passes, batches = [], Tile.batches
    monkeypatch.setattr(Tile, "batches", lambda *given: passes.append(1) or batches(*given))
    monkeypatch.setattr("xmmda.cli.report.page._figure", lambda picture: picture.title)
    printed = run("verify a.nc b.nc --obs obs.nc --thresholds 280 --report page.html").stdout
    assert len(passes) == 1
    assert printed == run("verify a.nc b.nc --obs obs.nc --thresholds 280").stdout
    text = " ".join("".join(Page("page.html").texts).split())
    scores = xmmda.verify({"a": case["a"], "b": case["b"]}, case["obs"], against="a").sel(forecast="b")
    skill, low, high = (round(100 * scores[f"crps_skill{end}"].item()) for end in ("", "_low", "_high"))
    answer = (
        f"b is better than a (the next best model). Its CRPS is {skill} % lower; "
        f"with 95 % confidence, from {low} % lower to {high} % lower."
    )
    assert text.index(answer) < text.index("Plume Probability Skill by place") < text.index("Scores")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("times", "shift", "words"),
    [
        (8, 5, "out is worse than b"),
        (8, 0, "out scores as well as b"),
        (8, 0.02, "out cannot be told apart from b"),
        (3, 5, "too few times to say whether that is chance"),
    ],
)
def test_the_report_does_not_flatter_a_result(run, case, monkeypatch, times, shift, words):
    monkeypatch.setattr("xmmda.cli.report.page._figure", lambda picture: "")
    (case["b"][:, :times] + shift).to_dataset().assign_attrs(mmda_method="1").to_netcdf("out.nc")
    run("verify out.nc b.nc --obs obs.nc --report page.html")
    assert words in "".join(Page("page.html").texts)


@pytest.mark.slow
def test_a_report_of_variables_on_different_levels_and_in_separate_files(run, case, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    for name in ("a", "obs"):
        wind = case[name].expand_dims(level=[500, 850]).rename("u").assign_attrs(units="m s-1")
        (xr.merge([wind, case[name]]) if name == "a" else wind).to_netcdf(f"{name}-u.nc")
    run("verify a-u.nc --obs obs.nc --obs obs-u.nc --report page.html")
    texts = Page("page.html").texts
    assert texts.count("Plume.") == texts.count("Skill by place.") == 2


@pytest.mark.slow
def test_a_window_takes_late_reports_and_a_result_does_not_look_ahead(run, case):
    case["obs"].assign_coords(time=case["obs"].time + np.timedelta64(6, "h")).to_netcdf("late.nc")
    case["b"].to_dataset().assign_attrs(mmda_method="1").to_netcdf("out.nc")
    on_time = run("verify out.nc --obs obs.nc").stdout
    assert run("verify out.nc --obs late.nc --window 6h").stdout == on_time
    assert run("verify out=b.nc --obs late.nc --window 6h").stdout != on_time
