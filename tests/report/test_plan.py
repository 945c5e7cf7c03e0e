"""The plan view, and a search's pages, in real headless Chromium."""

import re
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from dwell_api import Axis, Site
from dwellctl.report import write_comparison, write_report
from dwellctl.results.result import Result
from tests.dwell_api.coherent import AZIMUTH, ELEVATION, RANGE, Coherent
from tests.report import browser as chromium
from tests.report.browser import NAME, point_at, reading, wait_for
from tests.report.recordings import Scanner, page_data, record_run, unpack

pytestmark = pytest.mark.slow
browser, visit = chromium.browser, chromium.visit
SITE = Site(latitude_deg=50, longitude_deg=-1, heading_deg=100)
#: The plan's pixels that show its brightest returns.
SPOTS = """async () => {
    await new Promise(requestAnimationFrame);
    const canvas = document.querySelector("#plan canvas");
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const found = [];
    for (let i = 0; i < data.length; i += 4) {
        const grey = data[i] > 235 && data[i] === data[i + 2] && data[i + 3] === 255;
        if (grey) found.push([(i / 4) % canvas.width, Math.floor(i / 4 / canvas.width)]);
    }
    return found;
}"""


@pytest.mark.parametrize(("width", "turned"), [(1300, False), (390, True)])
def test_a_target_lies_at_its_true_bearing_and_is_tied_to_its_row(visit, tmp_path, width, turned):
    radar = Scanner(turned=turned)
    radar.description = replace(radar.description, units=NAME)
    run_file = record_run(tmp_path / "run.sqlite", radar, policy="auto", pulses=16, site=SITE)
    write_report(run_file, tmp_path / "report.html")
    page = visit(tmp_path / "report.html", "0:5")
    page.set_viewport_size({"width": width, "height": 900})
    canvas = page.locator("#plan canvas")
    canvas.scroll_into_view_if_needed()
    page.wait_for_timeout(200)
    # The strongest return is at 16 km and azimuth 30, and so to the south-east of the radar.
    x, y = np.median(page.evaluate(SPOTS), axis=0) + 0.5
    canvas.click(position={"x": x, "y": y})
    expect(page.locator("#targets [aria-current=true]")).to_contain_text("16,000")
    words = page.locator("#plan output").inner_text()
    distance, bearing = (float(n.replace(",", "")) for n in re.findall(r"[\d,.]+\d", words)[:2])
    assert (distance, bearing) == (pytest.approx(16e3, abs=250), pytest.approx(130, abs=1.3))
    canvas.hover(position={"x": x, "y": y - 40})
    expect(page.locator("#plan output")).to_contain_text(re.compile(r", 1[01]\d\.\d°|, 12[0-5]"))
    before = canvas.evaluate("(canvas) => canvas.toDataURL()")
    page.get_by_label("Mark target 2").click()
    assert canvas.evaluate("(canvas) => canvas.toDataURL()") != before
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("img").count() == 0

    name = ", ".join(("range 16 km", "azimuth 30 deg")[:: -1 if turned else 1])
    if turned:
        point_at(page, (36, 256), 30, 100.0, stretched=re.compile(name[:20]))
        for part in ("#cell", "#image output", "#plan output"):
            assert page.locator(part).evaluate("(text) => text.scrollWidth <= text.clientWidth")


def test_runs_that_differ_are_compared_as_they_are(visit, tmp_path):
    back = Scanner(saturation=400)
    axes = back.description.axes[0], Axis("azimuth", "deg", 135 + 2.5 * np.arange(36))
    back.description = replace(back.description, axes=axes)
    runs = {
        "front": record_run(tmp_path / "a", Scanner(), policy="auto", pulses=16, stop_after=2),
        "back": record_run(tmp_path / "b", back, policy="auto", pulses=16),
    }
    write_comparison(runs, tmp_path / "both.html", title="Both")
    page = visit(tmp_path / "both.html", "1:5")
    rows = page.locator("#comparison tbody th")
    expect(rows).to_have_text(["front interrupted", "back completed, with warnings"])
    expect(page.locator(".state.completed")).to_have_count(0)
    warning, table = (
        page.locator(part).bounding_box() for part in (".warnings:visible", "#comparison")
    )
    assert warning["y"] < table["y"]
    point_at(page, (256, 36), 100, 30, stretched="range 16 km, azimuth 210 deg")
    page.get_by_role("button", name="front").click()
    wait_for(page, "0:2")
    point_at(page, (256, 36), 100, 30, stretched="range 16 km, azimuth 30 deg")

    # A printer lays the page out again, and runs no script.
    page.emulate_media(media="print")
    share, whole = page.evaluate("""() => {
        document.body.style.width = "600px";
        const ticks = [...document.querySelectorAll("#image .across span")];
        const tick = ticks.find((each) => each.textContent === "20").getBoundingClientRect();
        const box = document.querySelector("#image canvas").getBoundingClientRect();
        const whole = getComputedStyle(document.querySelector("#image")).breakInside;
        return [(tick.left + tick.width / 2 - box.left) / box.width, whole];
    }""")
    assert (-45 + 2.5 * (36 * share - 0.5), whole) == (pytest.approx(20, abs=0.2), "avoid")


def test_a_mover_brings_up_its_beams_range_doppler_map(visit, tmp_path):
    radar = Coherent([(20, 2, 12, 10), (45, 13, -20, 5)], (RANGE, AZIMUTH, ELEVATION))
    run_file = record_run(tmp_path / "run.sqlite", radar, policy="auto", pulses=96, stages=2)
    write_report(run_file, tmp_path / "report.html")
    page, result = visit(tmp_path / "report.html", "0:2"), Result.load(run_file)
    expect(page.locator("#doppler")).to_have_attribute("data-showing", "2")
    page.get_by_label("Mark target 2").click()
    expect(page.locator("#doppler")).to_have_attribute("data-showing", "13")
    chosen = page.locator("#beam option:checked")
    expect(chosen).to_have_text("azimuth 20 deg, elevation 3 deg (1 listed)")
    (row, column, *_) = page_data(tmp_path / "report.html")["runs"][0]["maps"]["boxes"][1]
    canvas = page.locator("#doppler canvas")
    box = canvas.bounding_box()
    at = {"x": box["width"] * (column + 0.5) / 32, "y": box["height"] * (row + 0.5) / 64}
    canvas.hover(position=at)
    expect(page.locator("#doppler-cell")).to_contain_text("range 4,500 m, velocity -19.9")
    power = result.image[row, column, 4, 1]
    assert reading(page, "doppler") == pytest.approx(10 * np.log10(power), abs=0.4)
    # The ground is 25 dB over the strongest mover, and yet the plan shows the movers.
    plan = unpack(page_data(tmp_path / "report.html")["runs"][0]["frames"][-1]["image"])[0]
    assert set(np.argsort(plan, axis=None)[-2:]) == {20 * 6, 45 * 6 + 4}
