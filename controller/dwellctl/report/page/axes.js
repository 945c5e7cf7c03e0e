// What the rows or the columns measure: ticks beside a picture, and the words for one cell.

class Axis {
  /** With no `values`, the axis counts cells. */
  constructor({ name, unit = "", values = null }, cells) {
    Object.assign(this, { name, unit, values, cells, title: unit ? `${name} (${unit})` : name });
    const way = values && Math.sign(values.at(-1) - values[0]);
    // An axis that wraps, as azimuth does from 359 to 0, has no place for a value between cells.
    this.way = way && values.every((value, i) => !i || (value - values[i - 1]) * way > 0) ? way : 0;
  }

  /** A cell's value, with enough digits to tell it from its neighbour's. */
  text(cell) {
    if (!this.values) return String(cell);
    const value = this.values[cell];
    return formatApart(value, Math.abs(value - this.values[cell ? cell - 1 : 1]) / 10);
  }

  describe(cell) {
    return `${this.name} ${this.text(cell)} ${this.unit}`.trim();
  }

  /** About `most` ticks between two places, each as [place, text]. Cell n spans n to n + 1. */
  ticks(from, to, most) {
    const first = Math.max(Math.ceil(from - 0.5), 0);
    const last = Math.min(Math.floor(to - 0.5), this.cells - 1);
    if (first > last) return [];
    if (!this.way || first === last) return roundValues(first, last, most, 1).map((cell) => [cell + 0.5, this.text(cell)]);
    const { values, way } = this;
    const round = roundValues(...[values[first], values[last]].sort((a, b) => a - b), most);
    return round.map((value) => {
      let cell = first;
      while (cell < last - 1 && (values[cell + 1] - value) * way < 0) cell++;
      const between = (value - values[cell]) / (values[cell + 1] - values[cell]);
      return [cell + between + 0.5, formatApart(value, round[1] - round[0])];
    });
  }

  /** Puts the ticks in `ruler`, where the grid starts at `start` and a cell takes `size` pixels. */
  draw(ruler, side, start, size, length) {
    const ticks = this.ticks(-start / size, (length - start) / size, Math.max(length / (side === "left" ? 70 : 36), 5));
    ruler.replaceChildren(Object.assign(document.createElement("b"), { textContent: this.title }), ...ticks.map(([place, text]) => {
      const tick = Object.assign(document.createElement("span"), { textContent: text });
      // In shares, since a printer stretches the picture and draws nothing again.
      tick.style[side] = `${(100 * (start + place * size)) / length}%`;
      return tick;
    }));
  }
}

/** A number with enough digits to show a change of `gap`. */
function formatApart(value, gap) {
  if (Math.abs(value) < gap * 1e-6) return "0";
  const digits = Math.floor(Math.log10(Math.abs(value))) - Math.floor(Math.log10(gap * 1.001)) + 1;
  return formatNumber(value, Number.isFinite(digits) ? Math.min(Math.max(digits, 3), 12) : 4);
}
