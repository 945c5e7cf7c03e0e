"""`dwellctl view` as a process of its own, beside runs that fire in real time."""

import json
import signal
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from dwell_api.model import Limits
from dwellctl.cli.main import main
from dwellctl.engine.loop import Loop
from dwellctl.report import write_report
from dwellctl.runs.session import Session
from dwellctl.runs.summary import RunState
from dwellctl.service.client.client import Client
from dwellctl.settings import Settings
from dwellctl.view import board
from dwellctl.view.sources import FileSource
from sim_radar.processes import ServerProcess
from sim_radar.sensors.radar import SimulatedRadar
from tests.report import browser as chromium
from tests.report.browser import NAME, wait_for
from tests.report.recordings import FIELD, Scanner, page_data, record_run

browser, visit = chromium.browser, chromium.visit
# The axes' labels move to a new width when the page is next drawn.
NEXT_PAINT = "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"


def view(*words):
    return ServerProcess([sys.executable, "-m", "dwellctl", "view", *words])


@contextmanager
def held(sensor):
    """Serve `sensor`. Yield its address, and a function that lets so many more stages fire."""
    gate, acquire = threading.Semaphore(0), sensor.acquire
    sensor.acquire = lambda allocation: gate.acquire() and acquire(allocation)
    with sensor.start() as server:
        try:
            yield server.address, gate.release
        finally:
            gate.release(99)


@pytest.mark.slow
def test_an_imaging_run_grows_from_a_file_that_is_not_there_yet(visit, tmp_path):
    radar = SimulatedRadar(
        FIELD.values, FIELD.template, limits=Limits(pulse_rate_hz=3e4), real_time=True
    )
    out = tmp_path / "out"
    with view(out) as viewer, ThreadPoolExecutor(1) as thread, held(radar) as (address, fire):
        page = visit(viewer.address, None)
        expect(page.get_by_text("No run yet")).to_be_visible()
        flags = ["--out", str(out), "--name", NAME, "--stages", "4", "--stage-timeout", "200"]
        running = thread.submit(main, ["run", "--sensor", address, *flags])
        expect(page.get_by_text("No stage has finished")).to_be_visible()
        fire(1)
        wait_for(page, "0:1")
        page.keyboard.press("+")
        page.locator("#white").fill("77")
        page.locator("#white").press("Enter")
        fire(1)
        wait_for(page, "0:2")
        expect(page.locator(".runs")).to_contain_text("stage 3/4")
        page.get_by_label("Show stage 1").click()
        place = page.evaluate("viewer.canvas.getBoundingClientRect().top")
        fire(2)
        expect(page.locator("header .state")).to_contain_text("completed")
        expect(page.locator(".stage-table tbody tr")).to_have_count(4)
        assert running.result() == 0
        wait_for(page, "0:1")
        expect(page.locator("#fit")).to_contain_text("1.5")
        expect(page.locator("#white")).to_have_value("77")
        expect(page.get_by_label("Show stage 1")).to_be_focused()
        assert page.evaluate("viewer.canvas.getBoundingClientRect().top") == pytest.approx(
            place, abs=2
        )
        assert page.locator("h1").inner_text() == page.locator(".runs a").text_content() == NAME
        assert (page.locator("script").count(), page.locator("img").count()) == (1, 0)
        assert page.evaluate("viewer.frames") == page_data(out / "report.html")["runs"][0]["frames"]

        record_run(tmp_path / "next.sqlite", stages=2).replace(out / "run.sqlite")
        expect(page.locator("#trouble")).to_contain_text("holds another run")
        page.get_by_label("Show stage 4").click()
        page.keyboard.press("0")
        wait_for(page, "0:2")
        page.close()
    assert viewer.process.returncode == 0


@pytest.mark.slow
def test_a_search_run_on_a_controller_that_pauses_and_goes_away(visit, start_controller):
    with ExitStack() as stack:
        address, fire = stack.enter_context(held(Scanner(pulse_rate_hz=500)))
        controller = start_controller("--sensor", f"mast={address}", "--stage-timeout", 200)
        client = stack.enter_context(Client(controller.address, timeout_s=60))
        viewer = stack.enter_context(view("--controller", controller.address))
        page = visit(viewer.address, None)
        expect(page.locator(".sensors")).to_contain_text("idle")
        settings = Settings(policy="auto", pulses=16, stages=3, name="<script>")
        run_id = client.start("mast", settings).run_id
        fire(1)
        wait_for(page, "0:1")
        expect(page.locator(".sensors")).to_contain_text("busy")
        expect(page.locator("header .state")).to_have_text("running")
        expect(page.locator("#image .down b")).to_have_text("range (km)")
        client.pause(run_id)
        expect(page.locator(".runs .state")).to_have_text("pausing")
        fire(1)
        expect(page.locator("header .state")).to_have_text("paused")
        client.resume(run_id)
        fire(1)
        wait_for(page, "0:3")
        expect(page.locator(".detections tbody tr")).to_have_count(3)

        page.get_by_role("link", name="<script>").focus()
        client.start("mast", Settings(policy="uniform", stages=1, name="next"))
        fire(1)
        expect(page.locator(".runs .state", has_text="completed")).to_have_count(2)
        page.keyboard.press("Enter")
        page.wait_for_url(f"**/?run={run_id}")
        wait_for(page, "0:3")
        expect(page.locator("h1")).to_have_text("<script>")
        page.set_viewport_size({"width": 360, "height": 740})
        expect(page.locator(".runs").get_by_text("mast").first).to_be_visible()
        page.evaluate(NEXT_PAINT)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        page.locator("#image").scroll_into_view_if_needed()
        controller.kill()
        expect(page.locator("#lost")).to_contain_text("reach a controller")
        expect(page.locator("#lost")).to_contain_text("Last heard at")
        expect(page.locator("#lost")).to_be_in_viewport()
        expect(page.locator("#viewer")).to_be_visible()
        page.close()
    assert viewer.log() == ""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows can't stop a process for a while")
def test_stale_data_never_looks_live(visit, tmp_path):
    radar, out = Scanner(), tmp_path / "out"
    settings = Settings(policy="auto", pulses=8)
    with (
        Session.create(out / "run.sqlite", radar.description, settings) as session,
        view(out) as viewer,
    ):
        session.tell(radar.acquire(session.ask()))
        page = visit(viewer.address, "0:1")
        page.locator("footer").scroll_into_view_if_needed()
        state, moved, signal_it = page.locator("header .state"), tmp_path / "b", viewer.process
        lost = "lost touch with the sensor; trying for 30 s"
        for cause, harm, mend in (
            (
                "does not answer",
                lambda: signal_it.send_signal(signal.SIGSTOP),
                lambda: signal_it.send_signal(signal.SIGCONT),
            ),
            ("is gone from", lambda: out.rename(moved), lambda: moved.rename(out)),
            (
                "Lost touch with the sensor",
                lambda: session.set_state(RunState.RUNNING, lost),
                lambda: session.set_state(RunState.RUNNING),
            ),
        ):
            expect(state).to_have_text("running")
            harm()
            try:
                expect(page.locator("#lost")).to_contain_text(cause)
                expect(page.locator("#lost")).to_contain_text("Last heard at")
                expect(page.locator("#lost")).to_be_in_viewport()
                expect(state).to_have_text("unknown")
            finally:
                mend()
            expect(page.locator("#lost")).to_be_hidden()
        page.close()


def test_each_stage_is_replayed_and_sent_once_and_the_file_is_left_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(board, "_POLL_S", 0)
    monkeypatch.setattr(board, "_REST", 0)
    adopted, adopt = [], Loop.adopt
    monkeypatch.setattr(Loop, "adopt", lambda loop, a: adopted.append(a.stage) or adopt(loop, a))
    radar, path = Scanner(), tmp_path / "run.sqlite"
    live, frames, version = board.Board(FileSource(path), tmp_path), [], ""
    with Session.create(path, radar.description, Settings(policy="auto", pulses=16)) as session:
        while not session.done:
            session.tell(radar.acquire(session.ask()))
            news = json.loads(live.report("", version, len(frames)))
            version, fresh = news["version"], news["data"]["runs"][0]["frames"]
            frames[news["kept"] :] = fresh
            assert len(fresh) <= 2
            assert "data" not in json.loads(live.report("", version, len(frames)))
    assert adopted == [1, 2, 3, 4, 5]
    assert list(tmp_path.iterdir()) == [path]
    write_report(path, tmp_path / "report.html")
    assert frames == page_data(tmp_path / "report.html")["runs"][0]["frames"]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows can't send SIGINT to one process")
def test_it_answers_only_reads_that_are_addressed_to_this_machine(tmp_path):
    with view(record_run(tmp_path / "run.sqlite", Scanner(), stages=1, name="secret")) as viewer:
        place = urlsplit(viewer.address)

        def ask(path="/", host=place.netloc, method="GET"):
            with closing(HTTPConnection(place.hostname, place.port)) as link:
                link.request(method, path, headers={"Host": host})
                answer = link.getresponse()
                return answer.status, b"secret" in answer.read()

        assert place.hostname == "127.0.0.1"
        assert ask() == ask(host="LOCALHOST:9") == ask(host="[::1]:80") == (200, True)
        for host in ("example.test", "localhost.example.test:80", "127.0.0.1@example.test", ""):
            assert ask(host=host) == ask("/report", host) == (403, False)
        assert ask(method="POST") == (501, False)
        assert ask("/run.sqlite") == ask("/report?frames=-1") == (404, False)
        assert ask("/report?run=../run") == (200, False)
        with socket.create_connection((place.hostname, place.port)):  # As an idle browser does.
            viewer.process.send_signal(signal.SIGINT)
            assert viewer.process.wait(20) == 0
    assert viewer.log() == ""


def test_a_mistake_is_one_line(tmp_path, capsys):
    (tmp_path / "notes.txt").write_text("no run file")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for words, status, cause in (
            ([], 2, "RUN_FILE --controller is required"),
            ([tmp_path, "--controller", "127.0.0.1:0"], 2, "not allowed"),
            (["--controller", "nonsense"], 2, "HOST:PORT"),
            ([tmp_path, "--listen", "0.0.0.0:0"], 2, "loopback"),
            ([tmp_path, "--listen", f"127.0.0.1:{taken.getsockname()[1]}"], 1, "another port"),
            ([tmp_path / "notes.txt"], 1, "not a dwellctl run file"),
        ):
            assert main(["view", *map(str, words)]) == status
            (line,) = capsys.readouterr().err.splitlines()
            assert cause in line
