import base64
from html.parser import HTMLParser
from pathlib import Path

import pytest
import xarray as xr
import xskillscore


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


def test_a_result_is_scored_beside_the_models_and_stays_out_of_the_pool(run, case):
    run("backtest a.nc b.nc --obs obs.nc -o out.nc")
    heading, *rows = run("verify a.nc out.nc b.nc --obs obs.nc --variable a=t,b=t").stdout.splitlines()
    crps = {row.split()[0]: float(row.split()[1]) for row in rows}
    assert heading.split()[:3] == ["forecast", "crps", "[K]"]
    assert list(crps) == ["out", "a", "b", "pooled"]
    pooled = xr.concat([case["a"], case["b"]], "member")
    assert crps["pooled"] == pytest.approx(xskillscore.crps_ensemble(case["obs"], pooled).item(), rel=1e-3)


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
    assert len(page.links) == 3
    for link in page.links:
        assert base64.b64decode(link.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")


@pytest.mark.usefixtures("case")
def test_names_cannot_steer_the_terminal(run):
    _, row = run("verify 'x\x07\ry=a.nc' --obs obs.nc").stdout.splitlines()
    assert row.startswith("x? y ")
