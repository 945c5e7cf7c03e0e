"""Real headless Chromium. A test that uses `visit` fails on a console error or a stray request."""

import os
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

NAME = '<script>alert(1)</script></title><img src="x" onerror="alert(2)"><!-- {{ 7 * 7 }}'
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    found = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    program = next(filter(None, found), None)
    if program is None:
        stop = pytest.fail if os.environ.get("DWELLCTL_REQUIRE_BROWSER") == "1" else pytest.skip
        stop("put chromium on PATH to test pages in a browser")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        yield browser
        browser.close()


@pytest.fixture
def visit(browser):
    page, trouble = browser.new_page(viewport={"width": 1300, "height": 1100}), []
    page.set_default_timeout(60_000)
    page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
    page.on("pageerror", trouble.append)
    page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
    visited = []
    page.on("request", lambda sent: sent.url.startswith(visited[0]) or trouble.append(sent.url))

    def visit(place, showing):
        visited[:] = [place.as_uri() if isinstance(place, Path) else place]
        page.goto(visited[0])
        if showing:
            wait_for(page, showing)
        return page

    yield visit
    page.close()
    assert not trouble


def wait_for(page, showing):
    expect(page.locator("#viewer")).to_have_attribute("data-showing", showing)


def pictures(page):
    return page.evaluate("""async () => {
        await new Promise(requestAnimationFrame);
        return [...document.querySelectorAll("#viewer canvas")].map((canvas) => canvas.toDataURL());
    }""")


def point_at(page, shape, row, column, stretched=None):
    """Move the mouse to a cell, with the whole grid in view. A `stretched` one has that name."""
    page.locator("#image canvas").scroll_into_view_if_needed()
    box = page.locator("#image canvas").bounding_box()
    wide, tall = box["width"] / shape[1], box["height"] / shape[0]
    if not stretched:
        wide = tall = min(wide, tall)
    page.mouse.move(
        box["x"] + box["width"] / 2 + (column + 0.5 - shape[1] / 2) * wide,
        box["y"] + box["height"] / 2 + (row + 0.5 - shape[0] / 2) * tall,
    )
    cell = f"cell {column}" if shape[0] == 1 else f"row {row}, column {column}"
    expect(page.locator("#cell")).to_have_text(stretched or cell)


def reading(page, panel):
    return float(page.locator(f"#{panel} output").inner_text().split()[0].replace(",", ""))
