// One picture with its colour bar and the value under the cursor. A line of cells is plotted.

const INK = { box: "#ffd23f", cursor: "#4de1ff", axis: "#aab3c0", rule: "#ffffff1f", ground: "#14171d" };
const LINE_INK = { grey: "#e8ecf2", heat: "#faaa34", sea: "#58c286", filled: "#286eeb80", clutter: "#e13c3280" };

class Panel {
  constructor(figure, view) {
    Object.assign(this, { figure, view, canvas: figure.querySelector("canvas"), content: {} });
    view.follow(this.canvas);
    new ResizeObserver(view.changed).observe(this.canvas);
  }

  /** `content` has a raster (or none) and its scale; perhaps `filled`, `clutter`, `other`, `wipe` and `boxes`. */
  show(content) {
    this.content = content;
    const { raster, scale } = content;
    this.figure.classList.toggle("empty", !raster);
    if (raster) drawBar(this.figure.querySelector(".bar"), scale);
  }

  draw() {
    const { canvas, view, content } = this;
    const place = view.place(canvas);
    if (!place.width || !place.height) return;
    const density = window.devicePixelRatio;
    canvas.width = Math.round(place.width * density);
    canvas.height = Math.round(place.height * density);
    const pen = canvas.getContext("2d");
    pen.scale(density, density);
    this.figure.querySelector("output").textContent = this.reading(place);
    if (!content.raster) return;
    const plot = (view.line ? this.plotLine : this.plotGrid).bind(this, pen, place);
    plot(content.raster, content.scale);
    for (const name in OVERLAYS) if (content[name]) plot(content[name], new Scale(name, "linear", 0, 1));
    if (content.other) {
      pen.save();
      pen.beginPath();
      pen.rect(0, 0, content.wipe * place.width, place.height);
      pen.clip();
      pen.clearRect(0, 0, place.width, place.height);
      plot(content.other, content.scale);
      pen.restore();
    }
    if (view.line) this.drawLevels(pen, place);
    view.down.draw(this.figure.querySelector(".down"), "top", place.top, place.tall, place.height);
    view.across.draw(this.figure.querySelector(".across"), "left", place.left, place.wide, place.width);
    this.drawMarks(pen, place);
  }

  plotGrid(pen, { left, top, wide, tall }, raster, scale) {
    const { stretched, rows, columns } = this.view;
    const { step } = raster;
    const pixels = Math.min(wide, tall) * window.devicePixelRatio;
    // Where several cells share a pixel, the browser would average a point target away, or skip it.
    const [down, across] = [tall, wide].map((size) => (stretched ? Math.ceil(0.999 / (size * step * window.devicePixelRatio)) : 1));
    const { overview, tiles } = raster.paint(scale, down, across);
    const whole = [left, top, overview.width * across * step * wide, overview.height * down * step * tall];
    const shown = (pixels > 0.5 ? raster.tiles : []).map(([row, column]) => [left + column * wide, top + row * tall, raster.tile * wide, raster.tile * tall]);
    pen.save();
    pen.beginPath();
    pen.rect(left, top, columns * wide, rows * tall);
    pen.clip();
    pen.imageSmoothingQuality = "high";
    pen.imageSmoothingEnabled = !stretched && pixels * step < 2;
    pen.save();
    if (scale.map in OVERLAYS) {
      // This layer is translucent, so the overview must not show through its tiles.
      pen.beginPath();
      for (const box of [whole, ...shown]) pen.rect(...box);
      pen.clip("evenodd");
    }
    pen.drawImage(overview, ...whole);
    pen.restore();
    pen.imageSmoothingEnabled = !stretched && pixels < 2;
    shown.forEach((box, i) => pen.drawImage(tiles[i], ...box));
    pen.restore();
  }

  /** Draws, for each pixel across, the span of the values under it, joined to its neighbour's. */
  plotLine(pen, { left, wide, width, height }, raster, scale) {
    const block = wide * raster.step;
    const overlay = scale.map in OVERLAYS;
    pen.fillStyle = LINE_INK[scale.map];
    let before = NaN;
    for (let x = 0; x < width; x++) {
      const first = Math.max(Math.floor((x - left) / block), 0);
      const last = Math.min(Math.max(Math.ceil((x + 1 - left) / block), first + 1), raster.columns);
      let [low, high, latest, sum] = [Infinity, -Infinity, NaN, 0];
      for (let i = first; i < last; i++) {
        latest = raster.values[raster.codes[i]];
        if (latest < low) low = latest;
        if (latest > high) high = latest;
        sum += latest || 0;
      }
      if (overlay) {
        pen.globalAlpha = sum / (last - first) || 0;
        pen.fillRect(x, 0, 1, height);
        pen.globalAlpha = 1;
      } else if (low <= high) {
        const upper = this.heightOf(scale.position(before > high ? before : high), height);
        const lower = this.heightOf(scale.position(before < low ? before : low), height);
        pen.fillRect(x, upper - 0.6, 1, lower - upper + 1.2);
      }
      before = latest;
    }
  }

  heightOf(position, height) {
    return 10 + (1 - position) * (height - 20);
  }

  drawLevels(pen, { width, height }) {
    pen.font = "11px system-ui, sans-serif";
    for (const [position, value] of this.content.scale.ticks(4)) {
      const y = this.heightOf(position, height);
      const text = formatNumber(value);
      pen.fillStyle = INK.rule;
      pen.fillRect(0, y, width, 1);
      pen.fillStyle = INK.ground;
      pen.fillRect(0, y - 7, pen.measureText(text).width + 8, 14);
      pen.fillStyle = INK.axis;
      pen.fillText(text, 4, y + 4);
    }
  }

  drawMarks(pen, { left, top, wide, tall, height }) {
    const { line, cursor } = this.view;
    const outline = ([row, column, rows, columns], margin) => {
      const box = [left + column * wide - margin, line ? 1 : top + row * tall - margin];
      pen.strokeRect(...box, columns * wide + 2 * margin, line ? height - 2 : rows * tall + 2 * margin);
      return box;
    };
    pen.strokeStyle = INK.box;
    pen.font = "600 11px system-ui, sans-serif";
    const boxes = this.content.boxes ?? [];
    const crowded = boxes.filter(Boolean).length > 40;
    boxes.forEach((box, i) => {
      if (!box) return;
      const [x, y] = outline(box, 3);
      if (crowded && box[3] * wide < 16) return;
      const baseline = line ? 13 : y - 3;
      pen.fillStyle = INK.box;
      pen.fillRect(x - 0.5, baseline - 10, pen.measureText(i + 1).width + 5, 13);
      pen.fillStyle = INK.ground;
      pen.fillText(i + 1, x + 2, baseline);
    });
    pen.strokeStyle = INK.cursor;
    if (cursor) outline([cursor.row, cursor.column, 1, 1], line ? 0 : Math.max(3 - Math.min(wide, tall) / 2, 0.5));
  }

  reading({ left, wide, width }) {
    const { cursor, line } = this.view;
    const { raster, other, wipe, scale, digits = 3 } = this.content;
    if (!cursor || !raster) return "";
    const shown = other && left + (cursor.column + 0.5) * wide < wipe * width ? other : raster;
    const { value, step } = shown.at(cursor.row, cursor.column);
    if (Number.isNaN(value)) return "no data";
    let text = shown.exact ? value.toLocaleString("en") : formatNumber(Number(value.toPrecision(digits)));
    if (scale.kind === "db") text = value > 0 ? `${scale.warp(value).toFixed(1)} dB` : `${text} (no dB value)`;
    if (scale.map === "sea") text = value.toFixed(2);
    return step === 1 ? text : `${text}, ${shown.peak ? "peak" : "mean"} of ${line ? step : `${step} × ${step}`}`;
  }
}

function drawBar(bar, scale) {
  if (bar.dataset.scale === scale.key) return;
  bar.dataset.scale = scale.key;
  bar.style.backgroundImage = `linear-gradient(to right, ${COLOUR_STOPS[scale.map].map((c) => `rgb(${c})`)})`;
  bar.replaceChildren(...scale.ticks(5).map(([position, value]) => {
    const tick = Object.assign(document.createElement("span"), { textContent: formatNumber(value) });
    tick.style.left = `${100 * position}%`;
    return tick;
  }));
}
