"""A watch's page, live and as a report."""

import json
import math
from contextlib import ExitStack
from itertools import count, islice

import pytest
from playwright.sync_api import expect

import dwellctl
from dwell_api import Site
from dwellctl.cli.main import main
from dwellctl.tracking.tracker import Tracker
from dwellctl.view import board
from dwellctl.view.sources import FileSource
from tests.report import browser as chromium
from tests.report.browser import NAME
from tests.report.recordings import page_data, read
from tests.view.test_view import held, view
from tests.watch.harbour import Harbour

browser, visit = chromium.browser, chromium.visit
SITE = Site(latitude_deg=50, longitude_deg=-1, heading_deg=200)


def crowd(monkeypatch, size):
    """Make the tracker hold `size` tracks, of which one ends and one starts in each frame."""
    frames = count()

    def update(*_):
        frame = next(frames)
        return [
            dwellctl.Track(
                **{"id": key, "row": 1, "column": 1, "snr_db": 9, "probability": 1},
                **{"range_m": 3700 + 600 * math.sin(key + frame / 30), "azimuth_deg": key * 7 % 23},
                **{"speed_mps": 8, "course_deg": key % 360},
            )
            for key in range(frame + 1, frame + 1 + size)
        ]

    monkeypatch.setattr(Tracker, "update", update)


@pytest.mark.slow
def test_what_a_page_is_sent_does_not_grow_with_the_watch(tmp_path, monkeypatch):
    monkeypatch.setattr(board, "_POLL_S", 0)
    monkeypatch.setattr(board, "_REST", 0)
    crowd(monkeypatch, 40)
    path, sizes = tmp_path / "run.sqlite", []
    live = board.Board(FileSource(path), tmp_path)
    with dwellctl.track(Harbour(site=SITE), run_file=path, frames=210) as watch:
        frames = iter(watch)
        for _ in range(3):
            *_, last = islice(frames, 70)
            sizes.append(len(text := live.report("", "", 0)))
    assert max(sizes) < 1.1 * sizes[0]
    present = [each for each in json.loads(text)["data"]["targets"] if not each["ended"]]
    assert [each["id"] for each in present] == [track.id for track in last.tracks]
    assert present[0]["trail"][-1][0] == pytest.approx(last.tracks[0].range_m, abs=0.01)
    assert present[0]["course"] == last.tracks[0].course_deg

    assert main(["report", str(path)]) == 0
    assert len(page_data(tmp_path / "report.html")["targets"]) == 40 + 209
    assert read(tmp_path / "report.html").count("<tr data-key") == 40 + 209
    assert main(["report", str(path), str(path)]) == 1


def test_a_watch_with_no_axes_has_a_table_and_no_plan(tmp_path):
    with dwellctl.track(Harbour(timed=False), run_file=tmp_path / "run.sqlite", frames=12) as watch:
        *_, last = watch
    assert main(["report", str(tmp_path)]) == 0
    assert read(tmp_path / "report.html").count("<tr data-key") == len(last.tracks) == 2
    assert "A plan view needs" in read(tmp_path / "report.html")


@pytest.mark.slow
@pytest.mark.parametrize(("served", "width"), [(False, 1300), (True, 390)])
def test_a_live_watch_keeps_the_readers_choice_and_says_when_it_stalls(
    visit, start_controller, tmp_path, served, width
):
    settings = dwellctl.Settings(pulses=4, name=NAME)
    with ExitStack() as stack:
        address, fire = stack.enter_context(held(Harbour(site=SITE)))
        fire(15)
        if served:
            controller = start_controller("--sensor", f"mast={address}")
            stack.enter_context(dwellctl.Client(controller.address)).track("mast", settings, 24)
            viewer = stack.enter_context(view("--controller", controller.address))
        else:
            run_file = tmp_path / "run.sqlite"
            frames = iter(
                stack.enter_context(dwellctl.track(address, settings, 24, run_file=run_file))
            )
            list(islice(frames, 14))
            viewer = stack.enter_context(view(tmp_path))
        stack.callback(fire, 99)
        page = visit(viewer.address, None)
        page.set_viewport_size({"width": width, "height": 800})
        rows, canvas = page.locator("#targets tbody tr"), page.locator("#plan canvas")
        expect(rows).to_have_count(2)
        expect(page.locator("h1")).to_have_text(NAME)
        page.get_by_label("Mark track 2").click()
        expect(canvas).to_be_in_viewport(ratio=0.9)
        expect(page.locator("#lost")).to_contain_text("next frame is overdue")
        expect(page.locator("header .state")).to_have_text("unknown")
        before = canvas.evaluate("(canvas) => canvas.toDataURL()")
        fire(9)
        if not served:
            list(frames)
        expect(page.locator("#map")).to_have_attribute("data-showing", "23")
        expect(page.locator("#lost")).to_be_hidden()
        expect(page.get_by_label("Mark track 2")).to_be_focused()
        expect(rows.nth(1)).to_have_attribute("aria-current", "true")
        assert canvas.evaluate("(canvas) => canvas.toDataURL()") != before
        x, y = page.evaluate("viewer.plan.pixel(viewer.data.targets[0].trail.at(-1))")
        canvas.click(position={"x": x, "y": y})
        expect(rows.first).to_have_attribute("aria-current", "true")
        bearing = float(rows.first.locator("td").nth(1).inner_text())
        expect(page.locator("#plan output")).to_contain_text(f", {bearing:.0f}"[:-1])
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator("img").count() == 0
        page.close()
    assert viewer.log() == ""
