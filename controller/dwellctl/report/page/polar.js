// Where a scan's cells lie on the plan. Bearings are clockwise from up, and x and y are in metres.

const RADIANS = Math.PI / 180;
const BEARING_STEPS = 14400;
/** The rim, which shows the pulses, lies between these multiples of the greatest range. */
const RIM = [1.015, 1.1];

class Polar {
  constructor({ ranges, azimuths, rangeDown, heading }) {
    Object.assign(this, { rangeDown, north: heading !== null, heading: heading ?? 0, azimuths });
    const turn = (angle) => angle - 360 * Math.round(angle / 360);
    const bins = spansOf(ranges, (step) => step, ranges[0] / 10);
    this.beams = spansOf(azimuths, turn, 2).map((span) => span.map((angle) => angle + this.heading));
    this.reach = bins.reduce((most, [, far]) => Math.max(most, far), 0);
    this.binSize = bins.reduce((sum, [near, far]) => sum + far - near, 0) / bins.length;
    const steps = Math.max(16 * bins.length, 16384);
    this.binAt = lookUp(bins.map((span) => span.map((range) => Math.max(range, 0))), steps, steps / this.reach);
    this.beamAt = lookUp(this.beams, BEARING_STEPS, BEARING_STEPS / 360);
    // The box holds the radar and its sectors, with room for the rim and its labels.
    const box = [0, 0, 0, 0];
    for (const [x, y] of this.beams.flat().map((bearing) => toPlane(RIM[1] * this.reach, bearing))) {
      [-x, x, y, -y].forEach((extent, side) => (box[side] = Math.max(box[side], extent)));
    }
    const [west, east, top, bottom] = box.map((extent) => extent + 0.07 * Math.max(box[0] + box[1], box[2] + box[3]));
    Object.assign(this, { west, top, width: west + east, height: top + bottom });
  }

  /** The plane's x and y of a range and an azimuth. */
  place([range, azimuth]) {
    return toPlane(range, azimuth + this.heading);
  }

  /** The range bin and the beam at a place; -1 where there is none. */
  bin(range) {
    return range < this.reach ? this.binAt[Math.floor((range / this.reach) * this.binAt.length)] : -1;
  }

  beam(x, y) {
    return this.beamAt[Math.floor((Math.atan2(x, y) / (2 * Math.PI) + 1) * BEARING_STEPS) % BEARING_STEPS];
  }
}

function toPlane(range, bearing) {
  return [range * Math.sin(bearing * RADIANS), range * Math.cos(bearing * RADIANS)];
}

/** What each cell covers: half-way to its neighbours, but not across a gap between two sectors. */
function spansOf(values, shortest, lone) {
  return values.map((value, i) => {
    const steps = [values[i - 1], values[i + 1]].map((other) => shortest(other - value));
    const least = Math.min(...steps.filter(Number.isFinite).map(Math.abs));
    if (least === Infinity) return [value - lone / 2, value + lone / 2];
    const [one, other] = steps.map((step, side) => (Math.abs(step) <= 4 * least ? step : -steps[1 - side]));
    return [value + Math.min(one, other, 0) / 2, value + Math.max(one, other, 0) / 2];
  });
}

/** For each of `steps` round a circle or along a line, the span that holds it. */
function lookUp(spans, steps, perUnit) {
  const table = new Int32Array(steps).fill(-1);
  spans.forEach(([from, to], cell) => {
    for (let at = Math.round(from * perUnit); at < Math.round(to * perUnit); at++) table[((at % steps) + steps) % steps] = cell;
  });
  return table;
}
