"""The report in real headless Chromium. Every test also fails on a console error or a request."""

import re
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from dwell_api.model import Axis
from dwellctl.report import write, write_comparison, write_report
from dwellctl.report.truth import Truth
from dwellctl.results.result import Result
from sim_radar.scenes.tank_field import tank_field
from sim_radar.sensors.radar import SimulatedRadar
from tests.report import browser as chromium
from tests.report.browser import NAME, pictures, point_at, reading, wait_for
from tests.report.recordings import FIELD, Scanner, gaussian_sensor, record_run

pytestmark = pytest.mark.slow
browser, visit = chromium.browser, chromium.visit
TRUTH = Truth.of(FIELD.values, FIELD.targets)


@pytest.fixture(scope="module")
def tanks(tmp_path_factory):
    """A run on a field with a corner of no data, and its report."""
    folder = tmp_path_factory.mktemp("tanks")
    values = FIELD.values.copy()
    values[:8, :8] = np.nan
    radar = SimulatedRadar(values, FIELD.template, name=NAME)
    run_file = record_run(folder / "run.sqlite", radar, name=NAME, pulses=1.5)
    write_report(run_file, folder / "report.html")
    return folder / "report.html", Result.load(run_file)


def test_a_name_that_looks_like_markup_shows_as_text(visit, tanks):
    page = visit(tanks[0], "0:5")
    assert page.locator("h1").inner_text() == NAME
    assert page.title().startswith(NAME)
    assert page.locator("dd", has_text=NAME).count() == 2
    assert (page.locator("script").count(), page.locator("img").count()) == (2, 0)


def test_the_slider_moves_all_three_pictures(visit, tanks):
    path, result = tanks
    page = visit(path, "0:5")
    last = pictures(page)
    page.locator("#stage").press("Home")
    wait_for(page, "0:1")
    assert all(first != later for first, later in zip(pictures(page), last, strict=True))
    expect(page.locator("#stage-label")).to_contain_text(
        f"{result.summary.stages[0].pulses:,} pulses"
    )
    page.keyboard.press("]")
    wait_for(page, "0:2")
    page.get_by_label("Show stage 5").click()
    wait_for(page, "0:5")
    assert pictures(page) == last
    page.get_by_text("Play", exact=True).click()
    wait_for(page, "0:2")


def test_the_cursor_reads_the_runs_values(visit, tanks):
    path, result = tanks
    page = visit(path, "0:5")
    cell = np.unravel_index(result.pulses.argmax(), result.pulses.shape)
    page.get_by_label("so far").check()
    point_at(page, result.image.shape, *cell)
    expect(page.locator("#pulses output")).to_have_text(str(result.pulses[cell]))
    assert reading(page, "image") == pytest.approx(result.image[cell], rel=0.01)
    assert reading(page, "probability") == pytest.approx(result.probability[cell], abs=0.01)
    page.keyboard.press("d")
    expect(page.locator("#image output")).to_contain_text("dB")
    assert reading(page, "image") == pytest.approx(10 * np.log10(result.image[cell]), abs=0.1)
    point_at(page, result.image.shape, 3, 3)
    expect(page.locator("#image output")).to_have_text("no data")


def test_each_control_changes_the_image(visit, tanks):
    page = visit(tanks[0], "0:5")
    seen = [pictures(page)[0]]
    canvas = page.locator("#image canvas")
    for act in (
        page.get_by_label("Filled cells").check,
        page.get_by_label("Detections").uncheck,
        page.get_by_label("dB", exact=True).check,
        lambda: (page.locator("#white").fill("40"), page.locator("#white").press("Enter")),
        page.get_by_label("Zoom in", exact=True).click,
        lambda: canvas.press("ArrowRight"),
        page.get_by_label("Zoom to detection 1", exact=True).click,
    ):
        act()
        page.wait_for_function(
            "(seen) => !seen.includes(document.querySelector('canvas').toDataURL())", arg=seen
        )
        seen.append(pictures(page)[0])
    assert len(set(seen)) == len(seen)


def test_zoom_holds_the_cell_under_the_mouse_and_dragging_pans(visit, tanks):
    page = visit(tanks[0], "0:5")
    point_at(page, FIELD.values.shape, 30, 90)
    page.mouse.wheel(0, -600)
    expect(page.locator("#fit")).not_to_have_text("Fit")
    expect(page.locator("#cell")).to_have_text("row 30, column 90")
    before = pictures(page)[1]
    box = page.locator("#image canvas").bounding_box()
    page.mouse.down()
    page.mouse.move(box["x"] + 20, box["y"] + box["height"] / 2)
    page.mouse.up()
    assert pictures(page)[1] != before
    page.keyboard.press("0")
    expect(page.locator("#fit")).to_have_text("Fit")


def test_a_phone_needs_no_sideways_scroll(visit, tanks):
    page = visit(tanks[0], "0:5")
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.locator("#image canvas").bounding_box()["width"] > 300


def test_a_comparison_switches_runs_and_wipes_against_uniform(visit, tmp_path):
    runs = {
        "even": record_run(tmp_path / "even.sqlite", policy="uniform", stages=1),
        NAME: record_run(tmp_path / "olfc.sqlite", stages=3),
    }
    write_comparison(runs, tmp_path / "both.html", TRUTH, title="Both")
    page = visit(tmp_path / "both.html", "1:3")
    expect(page.locator("#left-name")).to_have_text("even")
    expect(page.locator("#right-name")).to_have_text(NAME)
    even, olfc = (Result.load(path).image for path in runs.values())
    for column, image in ((20, even), (110, olfc)):
        point_at(page, image.shape, 20, column)
        assert reading(page, "image") == pytest.approx(image[20, column], rel=0.01, abs=0.05)
    page.locator("#against").select_option(label="the truth")
    page.locator("#wipe").press("End")
    page.wait_for_function("() => document.getElementById('image').style.cssText.includes('100%')")
    assert reading(page, "image") == pytest.approx(FIELD.values[20, 110], rel=0.01)
    page.get_by_role("button", name="even").click()
    wait_for(page, "0:1")
    expect(page.locator(".stage-table:visible tbody tr")).to_have_count(1)


def test_a_chosen_detection_is_boxed_and_in_view_on_a_phone(visit, tanks):
    page = visit(tanks[0], "0:5")
    page.set_viewport_size({"width": 390, "height": 700})
    page.get_by_label("Detections").uncheck()
    page.get_by_label("Zoom to detection 1", exact=True).click()
    expect(page.locator("#image canvas")).to_be_in_viewport(ratio=0.99)
    page.wait_for_function("""() => {
        const canvas = document.querySelector("#image canvas");
        const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        return data.some((red, i) => i % 4 === 0 && red - data[i + 2] > 150);
    }""")


def test_a_shrunk_image_is_exact_on_a_target(visit, tmp_path, monkeypatch):
    monkeypatch.setattr(write, "MAX_BYTES", 900_000)
    field = tank_field(count=2)
    run_file = record_run(
        tmp_path / "run.sqlite", SimulatedRadar(field.values, field.template), stages=2
    )
    write_report(run_file, tmp_path / "report.html")
    result, page = Result.load(run_file), visit(tmp_path / "report.html", "0:2")
    cell = round(result.detections[0].row), round(result.detections[0].column)
    point_at(page, field.values.shape, *cell)
    assert reading(page, "image") == pytest.approx(result.image[cell], rel=0.01, abs=0.05)
    point_at(page, field.values.shape, 440, 10)
    expect(page.locator("#image output")).to_have_text(re.compile("mean of"))


def test_a_line_of_cells_is_plotted(visit, tmp_path):
    sensor, signal, support = gaussian_sensor((200,))
    run_file = record_run(tmp_path / "run.sqlite", sensor, stages=2)
    write_report(run_file, tmp_path / "report.html", Truth.of(signal, support))
    page = visit(tmp_path / "report.html", "0:2")
    point_at(page, (1, 200), 0, 150)
    assert reading(page, "image") == pytest.approx(Result.load(run_file).image[150], abs=0.01)


@pytest.mark.parametrize("case", ["no stage", "all lost", "dark scene", "one cell"])
def test_a_run_with_little_to_show_still_opens(visit, tmp_path, case):
    values = {"dark scene": np.zeros((20, 30)), "one cell": np.ones((1, 1))}.get(case, FIELD.values)
    options = {"no stage": {"stop_after": 0}, "all lost": {"lose": [1, 2]}}.get(case, {})
    run_file = record_run(tmp_path / "run.sqlite", SimulatedRadar(values), stages=2, **options)
    write_report(run_file, tmp_path / "report.html", Truth.of(values, None))
    page = visit(tmp_path / "report.html", None if case == "no stage" else "0:2")
    assert page.get_by_text("No stage has finished").is_visible() == (case == "no stage")
    assert not re.search(r"\b(nan|inf|infinity|undefined)\b", page.inner_text("body"), re.I)


@pytest.mark.parametrize("turned", [False, True])
def test_a_scan_is_stretched_on_labelled_axes(visit, tmp_path, turned):
    run_file = record_run(tmp_path / "run.sqlite", Scanner(turned=turned), policy="auto", pulses=16)
    write_report(run_file, tmp_path / "report.html")
    page, result = visit(tmp_path / "report.html", "0:5"), Result.load(run_file)
    order = slice(None, None, -1 if turned else 1)
    down, across = (page.locator(f"#image .{side}") for side in ("down", "across")[order])
    expect(down.locator("b")).to_have_text("range (km)")
    expect(across.locator("b")).to_have_text("azimuth (deg)")
    name = ", ".join(("range 16 km", "azimuth 30 deg")[order])
    point_at(page, result.image.shape, *(100, 30)[order], stretched=name)
    assert reading(page, "image") == pytest.approx(
        10 * np.log10(result.image[(100, 30)[order]]), abs=0.1
    )
    # A tick stands at the cell that it names.
    tick = down.get_by_text("20", exact=True).bounding_box()
    canvas = page.locator("#image canvas").bounding_box()
    start, size = ("x", "width") if turned else ("y", "height")
    cell = (tick[start] + tick[size] / 2 - canvas[start]) / canvas[size] * 256 - 0.5
    assert 1 + 0.15 * cell == pytest.approx(20, abs=0.1)


def test_a_point_target_stays_bright_where_many_cells_share_a_pixel(visit, tmp_path):
    run_file = record_run(tmp_path / "run.sqlite", Scanner(bins=4096), policy="uniform", stages=1)
    write_report(run_file, tmp_path / "report.html")
    page = visit(tmp_path / "report.html", "0:1")
    page.keyboard.press("b")
    page.wait_for_function("""() => {
        const canvas = document.querySelector("#image canvas");
        const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        return data.some((blue, i) => i % 4 === 2 && blue > 240);
    }""")


def test_a_line_has_its_axis_even_if_that_wraps(visit, tmp_path):
    sensor = gaussian_sensor((180,))[0]
    axis = Axis(NAME, "deg", (np.arange(180) + 270) % 360)
    sensor.description = replace(sensor.description, axes=(axis,))
    write_report(record_run(tmp_path / "run.sqlite", sensor, stages=1), tmp_path / "report.html")
    page = visit(tmp_path / "report.html", "0:1")
    expect(page.locator("#image .across b")).to_have_text(f"{NAME[:40]} (deg)")
    expect(page.locator("#image .across span")).to_contain_text(["270", "350", "10", "70"])


def test_clutter_and_despeckling_are_offered_where_they_apply(visit, tanks, tmp_path):
    radar = Scanner()
    radar.power[150:, :10] = 1000
    write_report(record_run(tmp_path / "run", radar, policy="auto", pulses=8), tmp_path / "r.html")
    for path, key, offered, absent in (
        (tmp_path / "r.html", "c", "#clutter", "#despeckled"),
        (tanks[0], "s", "#despeckled", "#clutter"),
    ):
        page = visit(path, "0:5")
        expect(page.locator(offered)).to_be_visible()
        expect(page.locator(absent)).to_be_hidden()
        before = pictures(page)[0]
        page.keyboard.press(key)
        assert any(pictures(page)[0] != before for _ in range(200))
