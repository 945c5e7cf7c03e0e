// One picture with its colour bar and the value under the cursor. A line of cells is plotted.

const INK = { box: "#ffd23f", cursor: "#4de1ff", axis: "#aab3c0", rule: "#ffffff1f", ground: "#14171d" };
const LINE_INK = { grey: "#e8ecf2", heat: "#faaa34", sea: "#58c286" };

class Panel {
  constructor(figure, view) {
    Object.assign(this, { figure, view, canvas: figure.querySelector("canvas"), content: {} });
    view.follow(this.canvas);
    new ResizeObserver(view.changed).observe(this.canvas);
  }

  /** `content` has a raster (or none) and its scale; perhaps `filled`, `other`, `wipe` and `boxes`. */
  show(content) {
    this.content = content;
    const { raster, scale } = content;
    this.figure.classList.toggle("empty", !raster);
    if (!raster || this.barKey === scale.key) return;
    this.barKey = scale.key;
    const bar = this.figure.querySelector(".bar");
    bar.style.backgroundImage = `linear-gradient(to right, ${COLOUR_STOPS[scale.map].map((c) => `rgb(${c})`)})`;
    bar.replaceChildren(...scale.ticks(5).map(([position, value]) => {
      const tick = Object.assign(document.createElement("span"), { textContent: formatNumber(value) });
      tick.style.left = `${100 * position}%`;
      return tick;
    }));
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
    if (content.filled) plot(content.filled, new Scale("filled", "linear", 0, 1));
    if (content.other) {
      pen.save();
      pen.beginPath();
      pen.rect(0, 0, content.wipe * place.width, place.height);
      pen.clip();
      pen.clearRect(0, 0, place.width, place.height);
      plot(content.other, content.scale);
      pen.restore();
    }
    if (view.line) this.drawAxes(pen, place);
    this.drawMarks(pen, place);
  }

  plotGrid(pen, { left, top, size }, raster, scale) {
    const { overview, tiles } = raster.paint(scale);
    const block = size * raster.step;
    pen.save();
    pen.beginPath();
    pen.rect(left, top, this.view.columns * size, this.view.rows * size);
    pen.clip();
    pen.imageSmoothingQuality = "high";
    pen.imageSmoothingEnabled = block * window.devicePixelRatio < 2;
    const shown = size * window.devicePixelRatio > 0.5 ? raster.tiles : [];
    const side = raster.tile * size;
    pen.save();
    if (scale.map === "filled") {
      // This layer is translucent, so the overview must not show through its tiles.
      pen.beginPath();
      pen.rect(left, top, raster.columns * block, raster.rows * block);
      for (const [row, column] of shown) pen.rect(left + column * size, top + row * size, side, side);
      pen.clip("evenodd");
    }
    pen.drawImage(overview, left, top, raster.columns * block, raster.rows * block);
    pen.restore();
    pen.imageSmoothingEnabled = size * window.devicePixelRatio < 2;
    shown.forEach(([row, column], i) => pen.drawImage(tiles[i], left + column * size, top + row * size, side, side));
    pen.restore();
  }

  /** Draws, for each pixel across, the span of the values under it, joined to its neighbour's. */
  plotLine(pen, { left, size, width, height }, raster, scale) {
    const block = size * raster.step;
    const filled = scale.map === "filled";
    pen.fillStyle = filled ? "#286eeb80" : LINE_INK[scale.map];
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
      if (filled) {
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
    return 10 + (1 - position) * (height - 34);
  }

  drawAxes(pen, { left, size, width, height }) {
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
    pen.fillStyle = INK.axis;
    for (const cell of roundValues(Math.max(-left / size, 0), (width - left) / size - 1, width / 90, 1)) {
      pen.fillRect(left + (cell + 0.5) * size, height - 18, 1, 14);
      pen.fillText(cell.toLocaleString("en"), left + (cell + 0.5) * size + 4, height - 6);
    }
  }

  drawMarks(pen, { left, top, size, height }) {
    const { line, cursor } = this.view;
    const outline = ([row, column, rows, columns], margin) => {
      const box = [left + column * size - margin, line ? 1 : top + row * size - margin];
      pen.strokeRect(...box, columns * size + 2 * margin, line ? height - 22 : rows * size + 2 * margin);
      return box;
    };
    pen.strokeStyle = INK.box;
    pen.font = "600 11px system-ui, sans-serif";
    const boxes = this.content.boxes ?? [];
    boxes.forEach((box, i) => {
      const [x, y] = outline(box, 3);
      if (boxes.length > 40 && box[3] * size < 16) return;
      const baseline = line ? 13 : y - 3;
      pen.fillStyle = INK.box;
      pen.fillRect(x - 0.5, baseline - 10, pen.measureText(i + 1).width + 5, 13);
      pen.fillStyle = INK.ground;
      pen.fillText(i + 1, x + 2, baseline);
    });
    pen.strokeStyle = INK.cursor;
    if (cursor) outline([cursor.row, cursor.column, 1, 1], line ? 0 : Math.max(3 - size / 2, 0.5));
  }

  reading({ left, size, width }) {
    const { cursor, line } = this.view;
    const { raster, other, wipe, scale, digits = 3 } = this.content;
    if (!cursor || !raster) return "";
    const shown = other && left + (cursor.column + 0.5) * size < wipe * width ? other : raster;
    const { value, step } = shown.at(cursor.row, cursor.column);
    if (Number.isNaN(value)) return "no data";
    let text = shown.exact ? value.toLocaleString("en") : formatNumber(Number(value.toPrecision(digits)));
    if (scale.kind === "db") text = value > 0 ? `${scale.warp(value).toFixed(1)} dB` : `${text} (no dB value)`;
    if (scale.map === "sea") text = value.toFixed(2);
    return step === 1 ? text : `${text}, ${shown.peak ? "peak" : "mean"} of ${line ? step : `${step} × ${step}`}`;
  }
}
