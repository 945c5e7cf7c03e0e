// One beam's range-Doppler map, with its detections.

class DopplerMap {
  constructor(maps) {
    Object.assign(this, { figure: byId("doppler"), select: byId("beam") });
    this.view = new View({ shape: maps.shape, stretched: true }, () => {
      this.redraw ||= requestAnimationFrame(() => this.draw());
    });
    this.panel = new Panel(this.figure, this.view);
    this.select.addEventListener("change", () => this.choose(this.select.selectedIndex));
  }

  show(maps, scale) {
    Object.assign(this, { maps, scale });
    this.figure.hidden = !maps;
    if (!maps) return;
    const [rows, columns] = maps.shape;
    if (columns !== this.view.columns) Object.assign(this.view, { rows, columns, x: columns / 2, y: rows / 2, zoom: 1 });
    if (this.beam >= maps.grids.length) this.beam = undefined;
    this.view.measure(maps.axes);
    const steered = maps.steered.map((axis) => new Axis(axis, axis.values.length));
    const names = maps.grids.map((_, beam) => {
      const listed = maps.beams.filter((owner) => owner === beam).length;
      return this.cellsOf(beam).map((cell, i) => steered[i].describe(cell)).join(", ") + (listed ? ` (${listed} listed)` : "");
    });
    if (this.names !== (this.names = names.join())) this.select.replaceChildren(...names.map((name) => new Option(name)));
    return this.choose(this.beam ?? maps.beams[0] ?? 0, this.beam === undefined);
  }

  /** A beam's cell on each axis that is steered. Beams count in C order. */
  cellsOf(beam) {
    const sizes = this.maps.steered.map(({ values }) => values.length);
    return sizes.map((size, i) => Math.floor(beam / sizes.slice(i + 1).reduce((a, b) => a * b, 1)) % size);
  }

  /** Goes to an azimuth, at the elevation that is shown. */
  turnTo(azimuth) {
    const { steered } = this.maps;
    const cells = this.cellsOf(this.select.selectedIndex).map((cell, i) => (steered[i].plan ? azimuth : cell));
    this.choose(cells.reduce((beam, cell, i) => beam * steered[i].values.length + cell, 0));
  }

  /** Shows a beam, and stays on it unless it is only `forNow`. */
  async choose(beam, forNow = false) {
    const { maps, scale } = this;
    if (!forNow) this.beam = beam;
    this.select.selectedIndex = beam;
    const raster = await Raster.load(maps.grids[beam]);
    if (beam !== this.select.selectedIndex || maps !== this.maps) return;
    this.panel.show({ raster, scale, boxes: maps.boxes.map((box, i) => maps.beams[i] === beam && box) });
    this.draw();
    this.figure.dataset.showing = beam;
  }

  draw() {
    const { cursor, down, across, zoom } = this.view;
    this.redraw = 0;
    this.panel.draw();
    this.figure.classList.toggle("zoomed", zoom > 1);
    byId("doppler-cell").textContent = cursor ? `${down.describe(cursor.row)}, ${across.describe(cursor.column)}` : "";
  }
}
