// The part of the grid in view, which all panels share, and the gestures that move it.

const FEWEST_CELLS = 8;

class View {
  constructor({ shape: [rows, columns], stretched }, changed) {
    Object.assign(this, { rows, columns, stretched, changed, line: rows === 1, cursor: null });
    Object.assign(this, { zoom: 1, x: columns / 2, y: rows / 2 });
  }

  /** Says what the rows and the columns measure. */
  measure([down, across]) {
    Object.assign(this, { down: new Axis(down, this.rows), across: new Axis(across, this.columns) });
  }

  /** Where the grid lies in a canvas: its corner, and how wide and tall a cell is, in CSS pixels. */
  place({ clientWidth: width, clientHeight: height }) {
    const { rows, columns, zoom } = this;
    // A stretched grid's short side stops growing at a few cells, while its long side zooms on.
    const stretch = (pixels, cells) => pixels / Math.max(cells / zoom, Math.min(cells, FEWEST_CELLS));
    const square = zoom * Math.min(width / columns, height / rows);
    const [wide, tall] = this.stretched ? [stretch(width, columns), stretch(height, rows)] : [square, square];
    return { width, height, wide, tall, left: width / 2 - this.x * wide, top: height / 2 - this.y * tall };
  }

  moveTo(x, y, zoom, canvas) {
    this.zoom = Math.min(Math.max(zoom, 1), Math.max(this.rows / FEWEST_CELLS, this.columns / FEWEST_CELLS, 1));
    const { width, height, wide, tall } = this.place(canvas);
    const within = (centre, cells, shown) => {
      const half = Math.min(shown, cells) / 2;
      return Math.min(Math.max(centre, half), cells - half);
    };
    this.x = within(x, this.columns, width / wide);
    this.y = within(y, this.rows, height / tall);
    this.changed();
  }

  /** Zooms by `factor`, keeping still the point that is `dx`, `dy` pixels from the centre. */
  zoomBy(factor, canvas, dx = 0, dy = 0) {
    const { x, y, zoom } = this;
    const before = this.place(canvas);
    this.moveTo(x, y, zoom * factor, canvas);
    const { wide, tall } = this.place(canvas);
    this.moveTo(x + dx / before.wide - dx / wide, y + dy / before.tall - dy / tall, this.zoom, canvas);
  }

  panBy(dx, dy, canvas) {
    const { wide, tall } = this.place(canvas);
    this.moveTo(this.x + dx / wide, this.y + dy / tall, this.zoom, canvas);
  }

  /** Shows a box of cells, with room around it. */
  frame([top, left, rows, columns], canvas) {
    const fits = [this.columns / (2.5 * columns + FEWEST_CELLS), this.rows / (2.5 * rows + FEWEST_CELLS)];
    this.moveTo(left + columns / 2, top + rows / 2, (this.stretched ? Math.max : Math.min)(...fits), canvas);
  }

  /** Puts the cursor on the cell that is `dx`, `dy` pixels from the centre. */
  point(dx, dy, canvas) {
    const { wide, tall } = this.place(canvas);
    const row = Math.floor(this.y + dy / tall);
    const column = Math.floor(this.x + dx / wide);
    const inside = row >= 0 && row < this.rows && column >= 0 && column < this.columns;
    this.cursor = inside ? { row, column } : null;
    this.changed();
  }

  /** Lets the mouse, fingers and keys on `canvas` move the view. */
  follow(canvas) {
    const held = new Map();
    const offset = (event) => {
      const box = canvas.getBoundingClientRect();
      return [event.clientX - box.left - box.width / 2, event.clientY - box.top - box.height / 2];
    };
    canvas.addEventListener("wheel", (event) => {
      // With nothing to zoom out of, the wheel scrolls the page.
      if (this.zoom === 1 && event.deltaY >= 0) return;
      event.preventDefault();
      this.zoomBy(Math.exp(-event.deltaY * (event.deltaMode ? 0.06 : 0.002)), canvas, ...offset(event));
      this.point(...offset(event), canvas);
    }, { passive: false });
    canvas.addEventListener("dblclick", (event) => this.zoomBy(event.shiftKey ? 0.5 : 2, canvas, ...offset(event)));
    canvas.addEventListener("pointerdown", (event) => {
      canvas.setPointerCapture(event.pointerId);
      held.set(event.pointerId, offset(event));
      this.point(...offset(event), canvas);
    });
    canvas.addEventListener("pointermove", (event) => {
      const [x, y] = offset(event);
      const last = held.get(event.pointerId);
      const other = [...held].find(([id]) => id !== event.pointerId)?.[1];
      if (last && other) {
        const before = Math.hypot(last[0] - other[0], last[1] - other[1]);
        this.zoomBy(Math.hypot(x - other[0], y - other[1]) / before || 1, canvas, ...other);
      } else if (last) {
        this.panBy(last[0] - x, last[1] - y, canvas);
      }
      if (last) held.set(event.pointerId, [x, y]);
      this.point(x, y, canvas);
    });
    for (const name of ["pointerup", "pointercancel"]) {
      canvas.addEventListener(name, (event) => held.delete(event.pointerId));
    }
    canvas.addEventListener("pointerleave", (event) => {
      if (event.pointerType === "mouse") this.cursor = null;
      this.changed();
    });
    canvas.addEventListener("keydown", (event) => {
      const way = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
      if (!way || event.altKey || event.metaKey) return;
      event.preventDefault();
      const { width, wide, tall } = this.place(canvas);
      const stride = (cell) => (event.shiftKey ? cell : width / 10);
      this.panBy(way[0] * stride(wide), way[1] * stride(tall), canvas);
      this.point(0, 0, canvas);
    });
  }
}
