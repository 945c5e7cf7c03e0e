// The plan view: returns and clutter by range and bearing, pulses round the rim, and the targets.

const PLAN_INK = { ground: "#0b0e13", rule: "#aab3c04d", ended: "#7fa6d9" };
/** The plan is this many of its view's cells wide. */
const PLAN_CELLS = 2000;

class Plan {
  /** `onChoice` is told of a click: the target's id if there is one near, and the beam. */
  constructor(onChoice) {
    Object.assign(this, { figure: byId("plan"), chosen: null, backdrop: document.createElement("canvas") });
    this.canvas = this.figure.querySelector("canvas");
    this.view = new View({ shape: [PLAN_CELLS, PLAN_CELLS] }, () => {
      this.redraw ||= requestAnimationFrame(() => this.draw());
    });
    this.view.follow(this.canvas);
    new ResizeObserver(this.view.changed).observe(this.canvas);
    this.canvas.addEventListener("pointerdown", (event) => (this.pressed = [event.offsetX, event.offsetY]));
    this.canvas.addEventListener("click", ({ offsetX, offsetY }) => {
      const away = ([x, y]) => Math.hypot(x - offsetX, y - offsetY);
      if (!this.pressed || away(this.pressed) > 5) return;
      const near = this.content.targets.map((target) => [away(this.pixel(target.trail.at(-1))), target.id]).sort((a, b) => a[0] - b[0])[0];
      const beam = this.polar.beam(offsetX - this.frame.x, this.frame.y - offsetY);
      onChoice(near?.[0] < 20 ? near[1] : null, beam);
      const row = document.querySelector("#targets [aria-current=true]");
      row?.closest(".scroll").scrollTo(0, row.offsetTop - 60);
    });
    this.figure.addEventListener("click", ({ target }) => target.dataset.zoom && this.view.zoomBy(Number(target.dataset.zoom), this.canvas));
    this.canvas.addEventListener("keydown", (event) => {
      const factor = { "+": 1.5, "=": 1.5, "-": 1 / 1.5, 0: 1e-9 }[event.key];
      if (!factor || event.ctrlKey || event.metaKey) return;
      event.stopPropagation();
      this.view.zoomBy(factor, this.canvas);
    });
  }

  /** `content` has `polar`, `targets`, the rasters `image`, `clutter` and `pulses`, and their scales `scale` and `heat`. */
  show(content) {
    this.content = content;
    this.figure.hidden = !content.polar;
    const key = JSON.stringify(content.polar);
    if (content.polar && key !== this.polarKey) {
      this.polar = new Polar(content.polar);
      const rows = (PLAN_CELLS * this.polar.height) / this.polar.width;
      Object.assign(this.view, { rows, y: rows / 2, x: PLAN_CELLS / 2, zoom: 1 });
      this.figure.style.setProperty("--aspect", Math.min(Math.max(PLAN_CELLS / rows, 1), 1.8));
      this.polarKey = key;
    }
    this.painted = null;
    if (content.polar) this.figure.querySelectorAll(".bar").forEach((bar, i) => drawBar(bar, [content.scale, content.heat][i]));
    this.choose(this.chosen);
  }

  /** Marks a target here and in the table. With `reveal`, brings it into view. */
  choose(id, reveal = false) {
    this.chosen = id;
    for (const row of all("#targets tbody tr")) row.setAttribute("aria-current", Number(row.dataset.key) === id && !row.closest("[hidden]"));
    const target = this.content?.polar && this.content.targets.find((each) => each.id === id);
    if (reveal && target) {
      const [[x, y], { west, top, width }] = [this.polar.place(target.trail.at(-1)), this.polar];
      this.view.moveTo(((x + west) * PLAN_CELLS) / width, ((top - y) * PLAN_CELLS) / width, this.view.zoom, this.canvas);
      this.figure.scrollIntoView({ block: "nearest" });
    }
    this.draw();
  }

  pixel(mark) {
    const [x, y] = this.polar.place(mark);
    return [this.frame.x + x * this.frame.scale, this.frame.y - y * this.frame.scale];
  }

  draw() {
    this.redraw = 0;
    const { canvas, polar, view } = this;
    const { width, height, wide, left, top } = view.place(canvas);
    if (!this.content?.polar || !width || !height) return;
    // Where the radar stands on the canvas, and the pixels in a metre.
    const scale = (wide * PLAN_CELLS) / polar.width;
    this.frame = { width, height, scale, x: left + polar.west * scale, y: top + polar.top * scale };
    const density = window.devicePixelRatio;
    [canvas.width, canvas.height] = [Math.round(width * density), Math.round(height * density)];
    const pen = canvas.getContext("2d");
    pen.scale(density, density);
    pen.font = "11px system-ui, sans-serif";
    pen.drawImage(this.returns(), 0, 0, width, height);
    this.drawRim(pen);
    this.drawRings(pen);
    this.drawTargets(pen);
    this.figure.classList.toggle("zoomed", view.zoom > 1);
    this.figure.querySelector("output").textContent = view.cursor ? this.reading(left + (view.cursor.column + 0.5) * wide, top + (view.cursor.row + 0.5) * wide) : "";
  }

  /** The returns under their clutter, painted again only when they or the view have changed. */
  returns() {
    const { backdrop, polar, frame } = this;
    const { image, clutter, scale } = this.content;
    if (this.painted === (this.painted = JSON.stringify(frame))) return backdrop;
    const [width, height] = ([backdrop.width, backdrop.height] = [frame.width, frame.height]);
    if (!image) return backdrop;
    // A pixel shows the peak of the bins that it covers, so that no point target falls between two.
    const merge = Math.ceil(1 / (frame.scale * polar.binSize * image.step));
    const layer = (raster, colours) => {
      const [codes, columns] = raster.merged(...(polar.rangeDown ? [merge, 1] : [1, merge]));
      const [binStride, beamStride] = polar.rangeDown ? [columns, 1] : [1, columns];
      const [bins, palette] = [raster.step * merge, new Uint32Array(raster.palette(colours).buffer)];
      return (bin, beam) => palette[codes[((bin / bins) | 0) * binStride + ((beam / raster.step) | 0) * beamStride]];
    };
    const [under, over] = [layer(image, scale), clutter && layer(clutter, new Scale("clutter", "linear", 0, 1))];
    const picture = new ImageData(width, height);
    const [bytes, pixels] = [picture.data, new Uint32Array(picture.data.buffer)];
    for (let i = 0; i < pixels.length; i++) {
      const x = (i % width) + 0.5 - frame.x;
      const y = frame.y - ((i / width) | 0) - 0.5;
      const bin = polar.bin(Math.sqrt(x * x + y * y) / frame.scale);
      const beam = bin < 0 ? -1 : polar.beam(x, y);
      if (beam < 0) continue;
      pixels[i] = under(bin, beam);
      const shade = over ? over(bin, beam) : 0;
      for (let part = 0; shade >>> 24 && part < 3; part++) bytes[4 * i + part] += ((((shade >>> (8 * part)) & 255) - bytes[4 * i + part]) * (shade >>> 24)) / 255;
    }
    backdrop.getContext("2d").putImageData(picture, 0, 0);
    return backdrop;
  }

  /** The most pulses on any cell of a beam. */
  pulsesOn(beam) {
    const { pulses } = this.content;
    const [count, stride, first] = this.polar.rangeDown ? [pulses.rows, pulses.columns, 1] : [pulses.columns, 1, pulses.columns];
    let code = 0;
    for (let bin = 0; bin < count; bin++) code = Math.max(code, pulses.codes[Math.floor(beam / pulses.step) * first + bin * stride]);
    return pulses.values[code];
  }

  drawRim(pen) {
    const { polar, frame: { x, y, scale }, content: { pulses, heat } } = this;
    const [inner, outer] = RIM.map((share) => share * polar.reach * scale);
    polar.beams.forEach((span, beam) => {
      const level = pulses ? heat.position(this.pulsesOn(beam)) : 0;
      const [from, to] = span.map((bearing) => (bearing - 90) * RADIANS);
      pen.fillStyle = `rgb(${colourAt("heat", level)})`;
      pen.beginPath();
      pen.arc(x, y, inner, from, to);
      pen.arc(x, y, inner + level * (outer - inner), to, from, true);
      pen.fill();
    });
  }

  drawRings(pen) {
    const { polar, frame: { x, y, scale, width, height } } = this;
    const label = (text, across, down) => {
      pen.strokeStyle = PLAN_INK.ground;
      pen.lineWidth = 3;
      pen.strokeText(text, across, down);
      pen.fillText(text, across, down);
      Object.assign(pen, { strokeStyle: PLAN_INK.rule, lineWidth: 1 });
    };
    Object.assign(pen, { strokeStyle: PLAN_INK.rule, fillStyle: INK.axis, textAlign: "center", textBaseline: "middle", lineJoin: "round" });
    // The rings are named along the bearing of the view's middle, or of the scan's first edge.
    const centre = Math.hypot(width / 2 - x, height / 2 - y) / scale;
    const along = this.view.zoom > 1 ? Math.atan2(width / 2 - x, y - height / 2) / RADIANS : polar.beams[0][0];
    const half = Math.hypot(width, height) / 2 / scale;
    const [near, far] = [Math.max(centre - half, 0), Math.min(centre + half, polar.reach)];
    const rings = far > near ? roundValues(near, far, Math.max(((far - near) * scale) / 75, 3)) : [];
    for (const range of rings.filter(Boolean)) {
      pen.beginPath();
      for (const [from, to] of polar.beams) {
        const [across, up] = toPlane(range * scale, from);
        pen.moveTo(x + across, y - up);
        pen.arc(x, y, range * scale, (from - 90) * RADIANS, (to - 90) * RADIANS);
      }
      pen.stroke();
      const [across, up] = toPlane(range * scale, along);
      label(polar.reach < 2000 ? `${formatNumber(range, 6)} m` : `${formatNumber(range / 1000, 6)} km`, x + across, y - up);
    }
    const covered = polar.beams.reduce((sum, [from, to]) => sum + to - from, 0);
    for (let bearing = 0; bearing < 360; bearing += covered > 100 ? 30 : covered > 25 ? 10 : 2) {
      const [across, up] = toPlane(polar.reach * scale, bearing);
      if (polar.beam(across, up) < 0) continue;
      pen.beginPath();
      pen.moveTo(x, y);
      pen.lineTo(x + across, y - up);
      pen.stroke();
      const out = RIM[1] + 13 / (polar.reach * scale);
      const signed = !polar.north && bearing > 180 && polar.azimuths.some((azimuth) => azimuth < 0);
      label(`${signed ? bearing - 360 : bearing}°`, x + out * across, y - out * up);
    }
    pen.textAlign = "left";
    label(polar.north ? "↑ North" : "↑ Azimuth 0", 8, 14);
  }

  drawTargets(pen) {
    const { frame, content: { targets } } = this;
    // A vector shows a round time ahead, in which the fastest goes about a tenth of the view.
    const fastest = Math.max(...targets.map(({ speed, ended }) => (!ended && speed) || 0), 0);
    const ahead = fastest && roundValues(0, frame.width / frame.scale / fastest, 20)[1];
    pen.font = "600 11px system-ui, sans-serif";
    if (ahead) {
      Object.assign(pen, { textAlign: "right", fillStyle: INK.axis });
      pen.fillText(`Vectors: ${formatNumber(ahead)} s ahead`, frame.width - 8, 14);
    }
    pen.textAlign = "left";
    const labels = [];
    const rank = ({ id, ended }) => (id === this.chosen ? 2 : Number(!ended));
    for (const { id, trail, speed, course, ended } of [...targets].sort((a, b) => rank(a) - rank(b))) {
      const ink = id === this.chosen ? INK.cursor : ended ? PLAN_INK.ended : INK.box;
      const [x, y] = this.pixel(trail.at(-1));
      Object.assign(pen, { strokeStyle: ink, fillStyle: ink, lineWidth: 1, globalAlpha: id === this.chosen ? 1 : 0.6 });
      pen.beginPath();
      for (const mark of trail) pen.lineTo(...this.pixel(mark));
      pen.stroke();
      Object.assign(pen, { globalAlpha: 1, lineWidth: 1.5 });
      pen.beginPath();
      pen.arc(x, y, id === this.chosen ? 9 : ended ? 1.5 : 5, 0, 2 * Math.PI);
      pen.stroke();
      const [across, up] = speed && !ended ? toPlane(speed * ahead * frame.scale, course) : [0, 0];
      pen.beginPath();
      pen.moveTo(x, y);
      pen.lineTo(x + across, y - up);
      pen.strokeStyle = "#fff";
      pen.stroke();
      labels.push({ id, ink, x: x + 9, y: y + (up > 0 ? 9 : -9), width: 7 * String(id).length + 2 });
    }
    // An id that would cover another is left out, until a zoom makes room.
    const drawn = [];
    for (const label of labels.reverse()) {
      const { id, ink, x, y, width } = label;
      if (drawn.some((other) => Math.abs(other.y - y) < 12 && other.x < x + width && x < other.x + other.width)) continue;
      drawn.push(label);
      Object.assign(pen, { strokeStyle: PLAN_INK.ground, fillStyle: ink, lineWidth: 3 });
      pen.strokeText(id, x, y);
      pen.fillText(id, x, y);
    }
  }

  /** The words for a pixel. */
  reading(across, down) {
    const { polar, frame, content: { image, pulses } } = this;
    const [x, y] = [across - frame.x, frame.y - down];
    const [range, beam] = [Math.hypot(x, y) / frame.scale, polar.beam(x, y)];
    if (beam < 0 || range > RIM[1] * polar.reach) return "";
    const [bin, bearing] = [polar.bin(range), (Math.atan2(x, y) / RADIANS + 360) % 360];
    const signed = !polar.north && bearing > 180 && polar.azimuths[beam] < 0;
    const power = bin < 0 || !image ? NaN : image.at(...(polar.rangeDown ? [bin, beam] : [beam, bin])).value;
    return [
      bin >= 0 && `${formatNumber(range, 4)} m`,
      `${(signed ? bearing - 360 : bearing).toFixed(1)}°`,
      power > 0 && `${(10 * Math.log10(power)).toFixed(1)} dB`,
      pulses && `${formatNumber(this.pulsesOn(beam))} pulses`,
    ].filter(Boolean).join(", ");
  }
}

/** A watch, which has no stages to choose from. It takes the place of a `Viewer`. */
class WatchViewer {
  constructor(data) {
    this.plan = new Plan((id) => this.plan.choose(id));
    Object.assign(this, { view: this.plan.view, atLastStage: true });
    byId("targets").addEventListener("click", ({ target }) => {
      const row = target.closest("[data-key]");
      if (row) this.plan.choose(Number(row.dataset.key), true);
    });
    this.grow(data);
  }

  async grow(data) {
    this.data = data;
    const [image, clutter, pulses] = await Promise.all(["image", "clutter", "pulses"].map((name) => Raster.load(data.layers[name])));
    if (data !== this.data) return;
    const heat = new Scale("heat", "linear", 0, Math.max(pulses?.values.at(-1) ?? 0, 1));
    this.plan.show({ ...data, image, clutter, pulses, heat, scale: new Scale("grey", "db", ...data.limits) });
    byId("map").dataset.showing = data.frame ?? "";
  }
}

const viewerOf = (data) => new (data.runs ? Viewer : WatchViewer)(data);
