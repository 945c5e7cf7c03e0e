// Unpacks the grids that rasters.py packed, and colours them.

const COLOUR_STOPS = {
  grey: [[0, 0, 0], [255, 255, 255]],
  heat: [[4, 4, 14], [58, 22, 104], [150, 42, 118], [226, 84, 72], [250, 170, 52], [255, 250, 205]],
  sea: [[6, 10, 22], [22, 62, 112], [24, 128, 142], [88, 194, 134], [232, 246, 150]],
  filled: [[40, 110, 235], [40, 110, 235]],
  clutter: [[225, 60, 50], [225, 60, 50]],
};
/** The maps that lie over a picture, and their opacity at full scale. */
const OVERLAYS = { filled: 215, clutter: 130 };

function colourAt(map, position) {
  const stops = COLOUR_STOPS[map];
  const place = position * (stops.length - 1);
  const below = Math.min(Math.floor(place), stops.length - 2);
  return stops[below].map((part, i) => Math.round(part + (stops[below + 1][i] - part) * (place - below)));
}

/** Maps values to 0..1 and back. `kind` is "linear", "db" or "counts" (logarithmic, with a zero). */
class Scale {
  constructor(map, kind, low, high) {
    Object.assign(this, { map, kind, low, high, key: [map, kind, low, high].join() });
    this.warp = {
      linear: (value) => value,
      db: (value) => 10 * Math.log10(Math.max(value, 0)),
      counts: (value) => Math.asinh(value / low),
    }[kind];
    [this.start, this.end] = kind === "counts" ? [0, this.warp(high)] : [low, high];
  }

  position(value) {
    return Math.min(Math.max((this.warp(value) - this.start) / (this.end - this.start), 0), 1) || 0;
  }

  /** Round values along the scale, each as [position, the number to print]. */
  ticks(most) {
    if (this.kind === "counts") {
      const ticks = [[0, 0]];
      for (let power = Math.floor(Math.log10(this.low)); 10 ** power <= this.high; power++) {
        for (const value of [10 ** power, 3 * 10 ** power]) {
          const apart = this.position(value) - ticks.at(-1)[0] > 0.7 / most;
          if (apart && value >= this.low && value <= this.high) ticks.push([this.position(value), value]);
        }
      }
      return ticks;
    }
    return roundValues(this.low, this.high, most).map((v) => [(v - this.low) / (this.high - this.low), v]);
  }
}

/** At most about `most` round numbers from `low` to `high`. */
function roundValues(low, high, most, least = 0) {
  const rough = Math.max((high - low) / most, least);
  const power = 10 ** Math.floor(Math.log10(rough));
  const gap = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
  const values = [];
  for (let n = Math.ceil(low / gap); n * gap <= high + gap * 1e-6 && values.length < 50; n++) values.push(n * gap + 0);
  return values;
}

function formatNumber(value, digits = 3) {
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-3 || size >= 1e7)) return Number(value.toPrecision(digits)).toExponential();
  return value.toLocaleString("en", { maximumSignificantDigits: digits });
}

/** The values that a packed grid's codes stand for; code 0 is no data. */
function valueOfCode({ first, spacing, knee }, code) {
  if (code === 0) return NaN;
  const position = first + (code - 1) * spacing;
  return knee ? knee * Math.sinh(position) : position;
}

class Raster {
  static #recent = new Map();

  /** Unpacks a grid, keeping the last few so that the slider moves freely. */
  static load(packed) {
    if (!packed) return null;
    const raster = Raster.#recent.get(packed) ?? Raster.#unpack(packed);
    Raster.#recent.delete(packed);
    Raster.#recent.set(packed, raster);
    if (Raster.#recent.size > 32) Raster.#recent.delete(Raster.#recent.keys().next().value);
    return raster;
  }

  static async #unpack(packed) {
    const text = atob(packed.codes);
    const deflated = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) deflated[i] = text.charCodeAt(i);
    const stream = new Response(deflated).body.pipeThrough(new DecompressionStream("deflate"));
    const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
    if (packed.levels <= 255) return new Raster(packed, bytes);
    const codes = new Uint16Array(bytes.length / 2);
    for (let i = 0; i < codes.length; i++) codes[i] = bytes[i] | (bytes[codes.length + i] << 8);
    return new Raster(packed, codes);
  }

  constructor(packed, codes) {
    Object.assign(this, packed, { codes });
    this.values = Float64Array.from({ length: packed.levels + 1 }, (_, code) => valueOfCode(packed, code));
  }

  /** The value at a cell, and the side of the block that it stands for. */
  at(row, column) {
    const { tile, step } = this;
    const index = this.tiles.findIndex(([top, left]) => row >= top && row < top + tile && column >= left && column < left + tile);
    if (index < 0) {
      return { value: this.values[this.codes[Math.floor(row / step) * this.columns + Math.floor(column / step)]], step };
    }
    const place = this.rows * this.columns + (index * tile + (row % tile)) * tile + (column % tile);
    return { value: this.values[this.codes[place]], step: 1 };
  }

  /** The overview's codes with each `down` by `across` of them made one: their peak, or their mean. */
  merged(down, across) {
    const [rows, columns] = [Math.ceil(this.rows / down), Math.ceil(this.columns / across)];
    if (down * across === 1) return [this.codes, columns, rows];
    const [sums, counts] = [new Float64Array(rows * columns), new Uint32Array(rows * columns)];
    for (let i = 0; i < this.rows * this.columns; i++) {
      const at = Math.floor(i / this.columns / down) * columns + Math.floor((i % this.columns) / across);
      sums[at] = this.peak ? Math.max(sums[at], this.codes[i]) : sums[at] + this.codes[i];
      if (this.codes[i]) counts[at]++;
    }
    return [this.peak ? sums : sums.map((sum, at) => Math.round(sum / counts[at]) || 0), columns, rows];
  }

  /** Each code's colour in `scale`, as red, green, blue and opacity. */
  palette(scale) {
    const palette = new Uint8Array(4 * this.values.length);
    this.values.forEach((value, code) => {
      const position = scale.position(value);
      const opacity = scale.map in OVERLAYS ? OVERLAYS[scale.map] * position : 255;
      if (code) palette.set([...colourAt(scale.map, position), opacity], 4 * code);
    });
    return palette;
  }

  /** Canvases of the merged overview and of each tile, in the colours of `scale`. */
  paint(scale, down, across) {
    const key = [scale.key, down, across].join();
    if (this.painted?.key === key) return this.painted;
    const colours = new Uint32Array(this.palette(scale).buffer);
    const canvasOf = (codes, width, height) => {
      const picture = new ImageData(width, height);
      const pixels = new Uint32Array(picture.data.buffer);
      for (let i = 0; i < pixels.length; i++) pixels[i] = colours[codes[i]];
      const canvas = Object.assign(document.createElement("canvas"), { width, height });
      canvas.getContext("2d").putImageData(picture, 0, 0);
      return canvas;
    };
    this.painted = {
      key,
      overview: canvasOf(...this.merged(down, across)),
      tiles: this.tiles.map((_, i) => canvasOf(this.codes.subarray(this.rows * this.columns + i * this.tile ** 2), this.tile, this.tile)),
    };
    return this.painted;
  }
}
