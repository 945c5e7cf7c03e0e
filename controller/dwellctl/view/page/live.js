// Keeps the page up to date, and the reader's zoom, stage, focus and scrolling as they are.

const POLL_MS = 1000;
/** With no answer for this long, what the page shows is stale. */
const STALE_MS = 4000;
const pinned = new URLSearchParams(location.search).get("run") ?? "";
let shown = { version: "", frames: [] };
let viewer = null;
let answered = Date.now();

function showReport({ trouble = "", run, version, title, html, data, kept }) {
  Object.assign(byId("trouble"), { hidden: !trouble, textContent: trouble });
  if (!run) return;
  if (viewer && run !== shown.run) return location.reload();
  data.runs?.[0].frames.unshift(...shown.frames.slice(0, kept));
  shown = { run, version, at: new Date(), frames: data.runs?.[0].frames ?? [] };
  document.title = `${title} · dwellctl`;
  if (viewer) {
    swapParts(byId("report"), html);
    viewer.grow(data);
  } else {
    // The first stage chooses the scale, so the controls wait for it.
    byId("report").innerHTML = html;
    if (shown.frames.length || !data.runs) viewer = viewerOf(data);
  }
}

/** A newer run takes this one's place, unless the reader has chosen it, is looking into it, or is choosing. */
function wantedRun() {
  const busy = viewer && (viewer.view.zoom > 1 || !viewer.atLastStage || document.activeElement.closest(".runs"));
  return pinned || (busy ? shown.run : "");
}

/** Says, wherever the page is scrolled to, if it shows anything but the present. */
function showStaleness() {
  const { trouble, heard } = document.querySelector("[data-trouble]").dataset;
  const why = Date.now() - answered > STALE_MS ? "No news: dwellctl view, or what it watches, does not answer." : trouble || (viewer && byId("trouble").textContent) || "";
  const when = why === byId("trouble").textContent ? shown.at : Number(heard) && new Date(1000 * heard);
  byId("lost").hidden = !why;
  document.body.classList.toggle("stale", Boolean(why));
  if (byId("why").textContent !== why) byId("why").textContent = why;
  byId("heard").textContent = `${when ? `Last heard at ${when.toISOString().slice(11, 19)} UTC. ` : ""}This page keeps trying.`;
  for (const mark of all(".state:is(.running, .queued)")) {
    mark.dataset.word ??= mark.textContent;
    mark.textContent = why ? "unknown" : mark.dataset.word;
  }
}

/** Asks for `path` again and again, while the page can be seen. */
async function poll(path, patience, query, show) {
  for (;;) {
    if (!document.hidden) {
      const asked = fetch(`${path}?${new URLSearchParams({ run: wantedRun(), ...query() })}`, { signal: AbortSignal.timeout(patience) });
      const text = await asked.then((answer) => (answer.ok ? answer.text() : null)).catch(() => null);
      if (text !== null) show(text);
      showStaleness();
    }
    await new Promise((wake) => setTimeout(wake, POLL_MS));
  }
}

setInterval(showStaleness, POLL_MS / 2);
document.addEventListener("visibilitychange", showStaleness);
poll("/overview", 3 * STALE_MS, () => ({}), (html) => {
  answered = Date.now();
  swapParts(byId("overview"), html);
});
// The first replay of a large run may take minutes. A request that is given up does not stop it.
poll("/report", 60_000, () => ({ version: shown.version, frames: shown.frames.length }), (text) => showReport(JSON.parse(text)));
