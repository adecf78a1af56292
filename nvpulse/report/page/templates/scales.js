// Axes, numbers and colours for the live page's charts.

const PREFIXES = { "-15": "f", "-12": "p", "-9": "n", "-6": "µ", "-3": "m", 0: "", 3: "k", 6: "M", 9: "G" };
const PREFIXED_UNITS = ["s", "Hz", "V", "T", "A", "W", "m"];
const VIRIDIS = ["440154", "472d7b", "3b528b", "2c728e", "21918c", "28ae80", "5ec962", "addc30", "fde725"];

const finite = (values) => values.filter(Number.isFinite);
const signed = (text) => text.replace(/^-(?=[0.]*$)/, "").replace("-", "−");
const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

function extent(values) {
  const found = finite(values);
  if (!found.length) return [0, 1];
  return found.reduce(([low, high], value) => [Math.min(low, value), Math.max(high, value)], [Infinity, -Infinity]);
}

/** The multiple of `unit` in which to write a value of this size, and its name. */
function prefixed(size, unit) {
  if (!PREFIXED_UNITS.includes(unit) || !(size > 0)) return [1, unit];
  const power = Math.min(Math.max(3 * Math.floor(Math.log10(size) / 3), -15), 9);
  return [10 ** power, PREFIXES[power] + unit];
}

/** To the second digit of the error, like 9.524 ± 0.011 ns. */
function written(value, error, unit, digits = 7) {
  const [factor, name] = prefixed(Math.max(Math.abs(value), error ?? 0), unit);
  if (!(error > 0)) return `${signed(String(+(value / factor).toPrecision(digits)))} ${name}`.trim();
  const places = Math.min(Math.max(1 - Math.floor(Math.log10(error / factor)), 0), 12);
  return `${signed((value / factor).toFixed(places))} ± ${(error / factor).toFixed(places)} ${name}`.trim();
}

function duration(seconds) {
  const whole = Math.max(Math.round(seconds), 0);
  if (whole < 100) return `${whole} s`;
  const minutes = Math.round(whole / 60);
  if (minutes < 100) return `${minutes} min`;
  return minutes < 2880 ? `${Math.floor(minutes / 60)} h ${minutes % 60} min` : `${(minutes / 1440).toFixed(1)} days`;
}

const twoDigits = (number) => String(number).padStart(2, "0");

function clock(date, withSeconds = false) {
  const parts = [date.getHours(), date.getMinutes(), ...(withSeconds ? [date.getSeconds()] : [])];
  return parts.map(twoDigits).join(":");
}

function moment(date) {
  const day = `${date.getFullYear()}-${twoDigits(date.getMonth() + 1)}-${twoDigits(date.getDate())}`;
  return date.toDateString() === new Date().toDateString() ? clock(date) : `${day} ${clock(date)}`;
}

function multiples(step, low, high) {
  const first = Math.ceil(low / step - 1e-9);
  const count = Math.min(Math.floor(high / step + 1e-9) - first + 1, 40);
  return Array.from({ length: count }, (_, k) => (first + k) * step);
}

/** Places `values` of a quantity between the pixels `from` and `to`. */
class Axis {
  constructor({ label, unit, kind }, values, from, to, { margin = 0.04, mayStretch = false } = {}) {
    let [low, high] = extent(values);
    if (high - low <= 1e-12 * Math.abs(high)) {
      const room = kind === "clock" ? 1 : Math.abs(high) / 20 || 1;
      [low, high] = [low - room, high + room];
    }
    // Delays that grow by factors get a logarithmic axis, which is linear near zero.
    const later = values.filter((value) => value > 0);
    const isStretched = mayStretch && low >= 0 && later.length > 3 && high > 8 * median(later);
    this.knee = isStretched ? extent(later)[0] : 0;
    const [start, end] = [this.warp(low), this.warp(high)];
    [this.start, this.end] = [start - margin * (end - start), end + margin * (end - start)];
    [this.factor, this.prefixedUnit] = this.knee ? [1, ""] : prefixed(Math.max(-low, high) / 2, unit);
    Object.assign(this, { low, high, from, to, kind, unit });
    this.label = label && this.prefixedUnit ? `${label} (${this.prefixedUnit})` : label || this.prefixedUnit;
  }

  warp(value) {
    return this.knee ? Math.asinh(value / this.knee) : value;
  }

  at(value) {
    const share = (this.warp(value) - this.start) / (this.end - this.start);
    return +(this.from + Math.min(Math.max(share, -1e3), 1e3) * (this.to - this.from)).toFixed(1);
  }

  valueAt(pixel) {
    const warped = this.start + ((pixel - this.from) / (this.to - this.from)) * (this.end - this.start);
    return this.knee ? this.knee * Math.sinh(warped) : warped;
  }

  /** [value, text] for marks about `spacing` pixels apart. */
  ticks(spacing) {
    const count = Math.max(Math.abs(this.to - this.from) / spacing, 3);
    if (this.knee) {
      const [first, last] = [Math.log10(this.knee), Math.log10(this.high)];
      const powers = multiples(Math.ceil((last - first) / (1.4 * count)), first, last);
      return [0, ...powers.map((power) => 10 ** power)].filter((value) => value >= this.low).map((value) => [value, value ? written(value, 0, this.unit) : "0"]);
    }
    const rough = (this.end - this.start) / count;
    if (this.kind === "clock") {
      const steps = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200];
      const step = steps.find((each) => each >= rough) ?? 86400 * Math.ceil(rough / 86400);
      const zone = 60 * new Date(1e3 * this.low).getTimezoneOffset();
      const text = (date) => (step < 86400 ? clock(date, step < 60) : `${twoDigits(date.getMonth() + 1)}-${twoDigits(date.getDate())}`);
      return multiples(step, this.start - zone, this.end - zone).map((value) => [value + zone, text(new Date(1e3 * (value + zone)))]);
    }
    const decade = 10 ** Math.floor(Math.log10(rough));
    const step = decade * [1, 2, 5, 10].find((each) => each * decade >= 0.7 * rough);
    const places = Math.max(-Math.floor(Math.log10(step / this.factor) + 1e-9), 0);
    const isLong = places > 6 || Math.max(-this.low, this.high) / this.factor >= 1e6;
    const text = (value) => (isLong && value ? (+value.toPrecision(9)).toExponential().replace("+", "") : value.toFixed(places));
    return multiples(step, this.start, this.end).map((value) => [value, signed(text(value / this.factor))]);
  }

  text(value, error) {
    return this.kind === "clock" ? clock(new Date(1e3 * value), true) : written(value, error, this.unit);
  }
}

/** The colour of a share from 0 to 1, on the scale that the plots use. */
function shade(share) {
  const place = Math.min(Math.max(share, 0), 1) * (VIRIDIS.length - 1);
  const index = Math.min(Math.floor(place), VIRIDIS.length - 2);
  const part = (k, at) => parseInt(VIRIDIS[k].slice(at, at + 2), 16);
  const mixed = [0, 2, 4].map((at) => part(index, at) + (place - index) * (part(index + 1, at) - part(index, at)));
  return `rgb(${mixed.map(Math.round)})`;
}
