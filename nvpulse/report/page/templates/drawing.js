// Drawing a stretch of a shot as SVG. The work depends on the width in pixels alone.

const MARGIN = { left: Math.max(74, ...CHANNELS.map((name) => 8 * name.length)), right: 10 };
const OVERVIEW = { top: 2, height: 20 };
const STEPS = { top: 32, height: 20 };
const LANES = [
  { top: 60, height: 104 },
  { top: 176, height: 104 },
  ...CHANNELS.slice(2).map((_, line) => ({ top: 292 + 28 * line, height: 20 })),
];
const COLOURED = ["x", "y", "laser", "signal", "reference", "gate"];
const AXIS_TOP = LANES.at(-1).top + 26;
const HEIGHT = AXIS_TOP + 40;

/** Ticks from `start` for `span`, laid across a drawing that is `width` pixels wide. */
class Scale {
  constructor(start, span, width) {
    Object.assign(this, { start, span, width, end: start + span });
    this.pixels = Math.max(Math.round(width) - MARGIN.left - MARGIN.right, 1);
    this.right = MARGIN.left + this.pixels;
  }

  length(ticks) {
    return (Number(ticks) / Number(this.span)) * this.pixels;
  }

  x(tick) {
    return +(MARGIN.left + this.length(clamp(tick, this.start, this.end) - this.start)).toFixed(2);
  }

  ticks(pixels) {
    return BigInt(Math.floor((pixels / this.pixels) * Number(this.span)));
  }

  tickAt(x) {
    return clamp(this.start + this.ticks(x - MARGIN.left), this.start, this.end - 1n);
  }

  /** [from, to] for each pixel, or for each tick if those are wider. */
  columns() {
    const count = least(this.span, BigInt(this.pixels));
    const edge = (k) => this.start + (this.span * BigInt(k)) / count;
    return Array.from({ length: Number(count) }, (_, k) => [edge(k), edge(k + 1)]);
  }
}

function addBand(svg, kind, left, right, { top, height }, leastWidth = 0) {
  const width = Math.max(right - left, leastWidth);
  return add(svg, "rect", { class: kind, x: (left + right - width) / 2, y: top, width, height });
}

const upright = (x, top = LANES[0].top, bottom = AXIS_TOP) => `M${x} ${top}V${bottom}`;

/** Neighbouring columns with the same value, as {from, to, value}. Those without are dropped. */
function stretches(columns, values, same = (a, b) => a.low === b.low && a.high === b.high) {
  const found = [];
  columns.forEach(([from, to], k) => {
    const [last, value] = [found.at(-1), values[k]];
    if (value && last?.to === from && same(last.value, value)) last.to = to;
    else if (value) found.push({ from, to, value });
  });
  return found;
}

/** A closed outline, forwards along `upper` and back along `lower`. Where they meet it is a line. */
function outline(pieces, scale, upper, lower) {
  if (!pieces.length) return "";
  const forth = pieces.map(({ to, value }) => `V${upper(value)}H${scale.x(to)}`);
  const back = pieces.map(({ from, value }) => `V${lower(value)}H${scale.x(from)}`).reverse();
  return `M${scale.x(pieces[0].from)} ${upper(pieces[0].value)}${forth.join("")}${back.join("")}Z`;
}

function drawLane(svg, shot, scale, columns, channel) {
  const [lane, name] = [LANES[channel], CHANNELS[channel]];
  const drives = [shot.intended, shot.played ?? []].flatMap((traces) => traces.slice(0, 2));
  const peak = Math.max(0, ...drives.filter((t) => t.length).flatMap((t) => [-t.low, t.high])) || 1;
  const [low, high] = channel < 2 ? [-peak, peak] : [0, 1];
  const y = (level) => +(lane.top + 3 + ((lane.height - 6) * (high - level)) / (high - low)).toFixed(2);
  const group = add(svg, "g", { class: `lane ${COLOURED.includes(name) ? name : "further"}` });
  const ranges = (traces) => columns.map(([from, to]) => extent(traces[channel], from, to));
  const intended = ranges(shot.intended);
  const played = shot.played ? ranges(shot.played) : intended;

  const differs = played.map((range, k) => shot.differ(channel, range, intended[k]));
  for (const { from, to } of stretches(columns, differs, () => true)) {
    addBand(group, "differs", scale.x(from), scale.x(to), lane, 1);
  }
  const fromZero = [(r) => y(Math.max(r.high, 0)), (r) => y(Math.min(r.low, 0))];
  const lowToHigh = [(r) => y(r.high), (r) => y(r.low)];
  add(group, "path", { class: "intended", d: outline(stretches(columns, intended), scale, ...fromZero) });
  if (shot.played) {
    add(group, "path", { class: "played", d: outline(stretches(columns, played), scale, ...lowToHigh) });
  } else {
    add(group, "path", { class: "grid", d: `M${MARGIN.left} ${y(0)}H${scale.right}` });
  }

  const middle = lane.top + lane.height / 2;
  addLabel(group, "name", MARGIN.left - 8, middle, channel < 2 ? `drive ${name}` : name);
  for (const level of channel < 2 ? [low, high] : []) {
    addLabel(group, "level", MARGIN.left - 8, y(level), `${+level.toPrecision(3)} MHz`);
  }
}

function drawOverview(svg, shot, scale) {
  const whole = new Scale(0n, shot.length, scale.width);
  const columns = whole.columns();
  addBand(svg, "overview", MARGIN.left, whole.right, OVERVIEW);
  const lit = columns.map(([from, to]) => extent(shot.intended[2], from, to)?.high);
  const inner = { top: OVERVIEW.top + 5, height: OVERVIEW.height - 10 };
  for (const { from, to } of stretches(columns, lit, () => true)) {
    addBand(svg, "lit", whole.x(from), whole.x(to), inner);
  }
  addBand(svg, "driven", whole.x(shot.microwaveStart), whole.x(shot.microwaveEnd), inner);
  for (const tick of shot.mismatches) addBand(svg, "fault", whole.x(tick), whole.x(tick), OVERVIEW, 2);
  addBand(svg, "window", whole.x(scale.start), whole.x(scale.end), OVERVIEW, 4);
  addLabel(svg, "level", MARGIN.left - 8, OVERVIEW.top + OVERVIEW.height / 2, "whole shot");
}

/** The finest of a part, its cycles and their pulses that has room, as [from, to, text]. */
function namedStretches(part, scale) {
  if (scale.length(part.period) < 40 || (part.pulses.length === 1 && part.count === 1n)) {
    const count = part.count > 1n ? ` × ${counted(part.count)}` : "";
    return [[part.start, part.end, part.name + count]];
  }
  const found = [];
  const hasRoom = scale.length(part.period) > 24 * part.pulses.length;
  let cycle = most(scale.start - part.start, 0n) / part.period;
  for (; cycle < part.count && part.start + cycle * part.period < scale.end; cycle++) {
    const start = part.start + cycle * part.period;
    if (!hasRoom) found.push([start, start + part.period, `cycle ${counted(cycle + 1n)}`]);
    for (let k = 0; hasRoom && k < part.pulses.length; k++) {
      const [from, to] = [start + part.starts[k], start + part.starts[k + 1]];
      if (part.pulses[k]) found.push([from, to, part.pulses[k]]);
    }
  }
  return found;
}

function drawSteps(svg, shot, scale) {
  for (const [from, to, text] of shot.parts.flatMap((part) => namedStretches(part, scale))) {
    const [left, right] = [scale.x(from), scale.x(to)];
    if (right <= left) continue;
    addBand(svg, "step", left, right, STEPS);
    if (right - left > 7.5 * text.length) {
      addLabel(svg, "centred", (left + right) / 2, STEPS.top + STEPS.height / 2, text);
    }
  }
}

function drawAxis(svg, shot, scale) {
  const [from, to] = [shot.femtoseconds(scale.start), shot.femtoseconds(scale.end)];
  const powerAbove = (time) => 10n ** BigInt(time.toString().length);
  const rough = (to - from) / BigInt(Math.max(Math.floor(scale.pixels / 70), 2));
  const step = [5n, 2n, 1n].map((part) => powerAbove(rough) / part).find((size) => size >= rough);
  // Deep in a long shot the labels would differ only in their last digits.
  const origin = from > 100n * (to - from) ? from - (from % powerAbove(to - from)) : 0n;
  const unit = unitFor(to - origin);
  let grid = "";
  for (let time = ((from + step - 1n) / step) * step; time <= to; time += step) {
    const x = MARGIN.left + (scale.pixels * Number(time - from)) / Number(to - from);
    grid += upright(x, LANES[0].top, AXIS_TOP + 4);
    if (x < scale.right - 10) addLabel(svg, "centred", x, AXIS_TOP + 13, timeNumber(time - origin, unit));
  }
  add(svg, "path", { class: "grid", d: `${grid}M${MARGIN.left} ${AXIS_TOP}H${scale.right}` });
  if (scale.length(1n) >= 6) {
    const ticks = scale.columns().map(([tick]) => upright(scale.x(tick)));
    add(svg, "path", { class: "grid ticks", d: ticks.join("") });
  }
  const title = origin ? `${unit[0]} after ${timeText(origin)}` : `time in the shot (${unit[0]})`;
  addLabel(svg, "centred", MARGIN.left + scale.pixels / 2, AXIS_TOP + 31, title);
}

function drawShot(svg, shot, scale) {
  svg.replaceChildren();
  svg.setAttribute("viewBox", `0 0 ${scale.width} ${HEIGHT}`);
  drawOverview(svg, shot, scale);
  drawSteps(svg, shot, scale);
  drawAxis(svg, shot, scale);
  const columns = scale.columns();
  CHANNELS.forEach((_, channel) => drawLane(svg, shot, scale, columns, channel));
  const faults = shot.mismatches.filter((tick) => scale.start <= tick && tick <= scale.end);
  add(svg, "path", { class: "mismatch", d: faults.map((t) => upright(scale.x(t), STEPS.top)).join("") });
}

/** Shade the ticks from `from` up to `to`. */
function drawCursor(svg, scale, from, to) {
  svg.querySelector(".cursor")?.remove();
  if (to <= scale.start || from >= scale.end) return;
  const lanes = { top: LANES[0].top, height: AXIS_TOP - LANES[0].top };
  addBand(svg, "cursor", scale.x(from), scale.x(to), lanes, 1);
}
