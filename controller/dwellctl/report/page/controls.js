// Ties the controls and tables to the panels.

const byId = (id) => document.getElementById(id);
const all = (selector) => [...document.querySelectorAll(selector)];
const chosen = (name) => document.querySelector(`input[name=${name}]:checked`).value;

class Viewer {
  constructor(data) {
    Object.assign(this, { data, run: data.first, requests: 0, typedLimits: {} });
    const aspect = data.stretched ? 1.5 : Math.min(Math.max(data.shape[1] / data.shape[0], 1), 2.2);
    byId("viewer").style.setProperty("--aspect", aspect);
    this.view = new View(data, () => {
      this.redraw ||= requestAnimationFrame(() => this.draw());
    });
    this.panels = ["image", "pulses", "probability"].map((id) => new Panel(byId(id), this.view));
    this.canvas = this.panels[0].canvas;
    if (byId("map")) this.plan = new Plan((id, beam) => this.mark(id, beam));
    this.listen();
    this.chooseRun(data.first);
  }

  get frames() {
    return this.data.runs[this.run].frames;
  }

  get atLastStage() {
    return Number(byId("stage").value) === this.frames.length;
  }

  listen() {
    byId("viewer").addEventListener("input", ({ target }) => {
      if (target.id === "stage") this.play(false);
      this.typing = target.type === "number";
      if (!this.typing) this.update();
    });
    for (const id of ["black", "white"]) byId(id).addEventListener("change", () => this.setLimits());
    const actions = {
      run: (index) => this.chooseRun(Number(index)),
      stage: (stage) => this.chooseStage(Number(stage), true),
      detection: (index) => this.showDetection(Number(index)),
      target: (id) => this.mark(Number(id), -1, true),
      zoom: (factor) => this.view.zoomBy(Number(factor), this.canvas),
      play: () => this.play(!this.timer),
    };
    document.addEventListener("click", ({ target }) => {
      const { action, value } = target.closest("[data-action]")?.dataset ?? {};
      actions[action]?.(value);
    });
    const step = (by) => this.chooseStage(Number(byId("stage").value) + by);
    const keys = {
      "[": () => step(-1),
      "]": () => step(1),
      "+": () => actions.zoom(1.5),
      "=": () => actions.zoom(1.5),
      "-": () => actions.zoom(1 / 1.5),
      0: () => actions.zoom(1e-9),
      p: actions.play,
      d: () => document.querySelector("input[name=scale]:not(:checked)").click(),
      f: () => byId("filled").click(),
      c: () => byId("clutter").click(),
      s: () => byId("despeckled").click(),
      b: () => byId("boxes").click(),
      n: () => this.showDetection(this.detection + 1),
      r: () => this.chooseRun((this.run + 1) % this.data.runs.length),
    };
    document.addEventListener("keydown", (event) => {
      const shortcut = event.metaKey || (event.ctrlKey && !event.altKey);
      if (!shortcut && !event.target.matches("input[type=number], select")) keys[event.key]?.();
    });
  }

  chooseRun(index) {
    this.run = index;
    this.detection = -1;
    this.plan?.choose(null);
    this.view.measure(this.data.runs[index].axes);
    this.play(false);
    for (const part of all("[data-of-run]")) part.hidden = Number(part.dataset.ofRun) !== index;
    for (const row of all("[data-action=run]")) row.setAttribute("aria-current", Number(row.dataset.value) === index);
    this.offer(this.frames.length);
  }

  /** Takes the data of more stages. The zoom stays, and so does the stage unless it was the last. */
  grow(data) {
    const following = this.atLastStage;
    this.data = data;
    this.offer(following ? this.frames.length : byId("stage").value);
  }

  /** Sets the controls to what the run has, and shows `stage`. */
  offer(stage) {
    for (const card of all("#viewer, #map")) card.hidden = !this.frames.length;
    byId("stage").max = this.frames.length;
    byId("stage").disabled = byId("play").disabled = this.frames.length < 2;
    byId("boxes").parentElement.hidden = !this.data.runs.some(({ boxes }) => boxes.length);
    this.chooseStage(stage);
  }

  chooseStage(stage, reveal = false) {
    byId("stage").value = stage;
    if (reveal) byId("image").scrollIntoView({ block: "nearest" });
    this.update();
  }

  showDetection(index) {
    const { boxes } = this.data.runs[this.run];
    if (!boxes.length) return;
    this.detection = index % boxes.length;
    this.view.frame(boxes[this.detection], this.canvas);
    this.mark(this.detection + 1);
    byId("image").scrollIntoView({ block: "nearest" });
  }

  /** Marks detection `id` in every picture or, with none, turns to an azimuth's Doppler map. */
  mark(id, azimuth = -1, reveal = false) {
    const maps = this.doppler?.maps;
    this.detection = (id ?? 0) - 1;
    this.plan?.choose(id, reveal);
    if (maps && id <= maps.beams.length && id) this.doppler.choose(maps.beams[id - 1]);
    else if (maps && azimuth >= 0) this.doppler.turnTo(azimuth);
    this.chooseStage(id ? this.frames.length : byId("stage").value);
  }

  play(on) {
    this.timer = clearInterval(this.timer);
    byId("play").textContent = on ? "Pause" : "Play";
    if (!on) return;
    const advance = () => this.chooseStage((byId("stage").value % this.frames.length) + 1);
    this.timer = setInterval(advance, Math.max(4500 / this.frames.length, 150));
    advance();
  }

  /** Takes the typed limits; an empty or impossible pair brings back the defaults. */
  setLimits() {
    this.typing = false;
    const [low, high] = [byId("black").valueAsNumber, byId("white").valueAsNumber];
    this.typedLimits[chosen("scale")] = low < high ? [low, high] : null;
    this.update();
  }

  /** One scale for all of a run's stages, so that they can be compared. */
  pulseScale(layer) {
    const high = Math.max(...this.frames.map((frame) => valueOfCode(frame[layer], frame[layer].levels))) || 1;
    const whole = this.frames.some((frame) => frame[layer].whole);
    return new Scale("heat", "counts", Math.min(whole ? 1 : this.data.average, high), high);
  }

  async update() {
    const { data, frames } = this;
    const stage = Number(byId("stage").value);
    const frame = frames[stage - 1];
    const request = ++this.requests;
    if (!frame) return;
    const [kind, index] = byId("against").value.split(":");
    const alike = JSON.stringify(data.runs[index]?.axes) === JSON.stringify(data.runs[this.run].axes);
    const reference = { run: alike ? data.runs[index].frames.at(-1) : null, reference: data.references[index] }[kind];
    const layer = chosen("amount");
    const ticked = (name, layers = frame) => byId(name).checked && layers[name];
    const picture = (layers) => ticked("despeckled", layers) || layers.image;
    const wanted = [picture(frame), frame[layer], frame.probability, ticked("filled"), ticked("clutter"), reference && picture(reference)];
    const [image, pulses, probability, filled, clutter, other] = await Promise.all(wanted.map((grid) => Raster.load(grid || null)));
    if (request !== this.requests) return;

    const scale = chosen("scale");
    const limits = this.typedLimits[scale] ?? data.limits[scale];
    const boxes = data.runs[this.run].boxes.map((box, i) => this.atLastStage && (byId("boxes").checked || i === this.detection) && box);
    const wipe = byId("wipe").value / 100;
    this.panels[0].show({ raster: image, scale: new Scale("grey", scale, ...limits), filled, clutter, other, wipe, boxes });
    this.panels[1].show({ raster: pulses, scale: this.pulseScale(layer), digits: 2 });
    this.panels[2].show({ raster: probability, scale: new Scale("sea", "linear", 0, 1) });
    const { polar, marks, maps } = data.runs[this.run];
    const targets = this.atLastStage ? marks.map((mark, i) => ({ id: i + 1, trail: [mark] })) : [];
    const inDb = new Scale("grey", "db", ...(this.typedLimits.db ?? data.limits.db));
    const total = polar && (await Raster.load(frame.total));
    if (request !== this.requests) return;
    this.plan?.show({ polar, targets, image, clutter, pulses: total, scale: inDb, heat: new Scale("heat", "linear", 0, this.pulseScale("total").high) });
    if (maps) this.doppler ??= new DopplerMap(maps);
    this.doppler?.show(maps, maps && new Scale("grey", "db", ...maps.limits));

    if (!this.typing) [byId("black").value, byId("white").value] = limits;
    byId("units").textContent = scale === "db" ? `dB (${data.units})` : data.units;
    byId("stage-label").textContent = frame.label;
    byId("stage").setAttribute("aria-valuetext", frame.label);
    byId("shrunk").textContent = frame.note + (kind === "run" && !alike ? " There is no wipe, as the two runs have different axes." : "");
    byId("image").classList.toggle("wiping", Boolean(other));
    byId("image").style.setProperty("--wipe", `${100 * wipe}%`);
    const named = (name, raster) => (other && other.step !== image.step && raster.step > 1 ? `${name} (at 1/${raster.step})` : name);
    const smoothed = (layers) => (ticked("despeckled", layers) ? ", despeckled" : "");
    byId("left-name").textContent = named(byId("against").selectedOptions[0].textContent + smoothed(reference ?? {}), other);
    byId("right-name").textContent = named(data.runs[this.run].label + smoothed(frame), image);
    for (const row of all("[data-action=stage]")) row.setAttribute("aria-current", Number(row.dataset.value) === stage);
    this.draw();
    byId("viewer").dataset.showing = `${this.run}:${stage}`;
  }

  draw() {
    const { cursor, line, zoom, down, across } = this.view;
    this.redraw = 0;
    this.panels.forEach((panel) => panel.draw());
    byId("viewer").classList.toggle("zoomed", zoom > 1);
    byId("fit").textContent = zoom > 1 ? `${formatNumber(zoom, 2)}×` : "Fit";
    byId("cell").textContent = !cursor ? "" : `${line ? "" : `${down.describe(cursor.row)}, `}${across.describe(cursor.column)}`;
  }
}
