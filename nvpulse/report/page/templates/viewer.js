// The channel view: its state, its readout, and the mouse, keys and buttons that change them.

const FEWEST_TICKS = 8n;
const byId = (id) => document.getElementById(id);
const readTrace = traceReader(data.nodes);
const plot = byId("plot");
const view = { group: null, shot: null, start: 0n, span: 0n, cursor: 0n };

const plotWidth = () => plot.getBoundingClientRect().width || 900;
const currentScale = () => new Scale(view.start, view.span, plotWidth());

function show(start, span) {
  const { shot } = view;
  view.span = least(most(span, FEWEST_TICKS), shot.length);
  view.start = clamp(start, 0n, shot.length - view.span);
  const scale = currentScale();
  drawShot(plot, shot, scale);
  byId("range").textContent =
    `${shot.time(scale.start)} to ${shot.time(scale.end)}: ` +
    `${counted(view.span)} ticks of ${shot.time(1n)}`;
  point(clamp(view.cursor, scale.start, scale.end - 1n));
}

function showWithMargin(from, to) {
  const margin = (to - from) / 25n + 1n;
  view.cursor = from;
  show(from - margin, to - from + 2n * margin);
}

function showAround(tick, span = view.span) {
  view.cursor = tick;
  show(tick - span / 2n, span);
}

/** Show `factor` times as much, with the cursor staying where it is. */
function zoom(factor) {
  const scaled = BigInt(Math[factor < 1 ? "floor" : "ceil"](Number(view.span) * factor));
  const span = clamp(scaled, FEWEST_TICKS, view.shot.length);
  show(view.cursor - ((view.cursor - view.start) * span) / view.span, span);
}

const pan = (quarters) => show(view.start + (view.span * quarters) / 4n, view.span);

function showCycle(number) {
  const { shot, cursor } = view;
  const part = shot.cyclesNear(cursor);
  if (!part) return showWithMargin(shot.microwaveStart, shot.microwaveEnd);
  const cycle = clamp(number ?? (cursor - part.start) / part.period, 0n, part.count - 1n);
  showWithMargin(part.start + cycle * part.period, part.start + (cycle + 1n) * part.period);
}

function moveCursor(tick) {
  const target = clamp(tick, 0n, view.shot.length - 1n);
  if (view.start <= target && target < view.start + view.span) point(target);
  else showAround(target);
}

const edgeTraces = () => view.shot.played ?? view.shot.intended;
const nextEdge = () => moveCursor(steadyAround(edgeTraces(), view.cursor)[1]);
const previousEdge = () => moveCursor(steadyAround(edgeTraces(), most(view.cursor - 1n, 0n))[0]);

function readings(traces, tick) {
  const [x, y, ...lines] = traces.map((trace) => levelAt(trace, tick));
  if (x === null) return Array(CHANNELS.length + 3).fill("ended");
  const [from, to] = steadyAround(traces.slice(0, 2), tick);
  const phase = (Math.round((Math.atan2(y, x) * 18000) / Math.PI) + 36000) % 36000 / 100;
  const polar = [+Math.hypot(x, y).toPrecision(6), x || y ? phase : "–"];
  return [x, y, ...polar, view.shot.time(to - from), ...lines.map((on) => (on ? "on" : "off"))];
}

function point(tick) {
  const { shot } = view;
  view.cursor = tick;
  drawCursor(plot, currentScale(), tick, tick + 1n);
  byId("time").textContent = `${shot.time(tick)} (tick ${counted(tick)})`;
  byId("place").textContent = shot.describe(tick);
  for (const kind of ["played", "intended"].filter((each) => shot[each])) {
    readings(shot[kind], tick).forEach((value, k) => (byId(kind).cells[k + 1].textContent = value));
  }
  if (!shot.played) return;
  CHANNELS.forEach((_, channel) => {
    const cell = channel + (channel < 2 ? 1 : 4);
    const ranges = [shot.played, shot.intended].map((t) => extent(t[channel], tick, tick + 1n));
    byId("played").cells[cell].classList.toggle("bad", shot.differ(channel, ...ranges));
  });
}

function selectShot(index) {
  view.shot = new Shot(data, index, readTrace);
  const group = data.groups.findIndex(([, shots]) => shots.includes(index));
  const option = (k) => new Option(`${data.shots[k][1] + 1}: ${data.shots[k][2]}`, k);
  if (group !== view.group) byId("shot").replaceChildren(...data.groups[group][1].map(option));
  byId("group").value = view.group = group;
  byId("shot").value = index;
}

/** Another shot at the same times, so that two can be compared. */
function switchShot(index) {
  const wasWhole = view.span === view.shot.length;
  selectShot(index);
  show(view.start, wasWhole ? view.shot.length : view.span);
}

function showMismatch(number) {
  const [index, tick] = data.mismatches[number];
  selectShot(index);
  const part = view.shot.cyclesNear(BigInt(tick));
  const step = part ? part.period / BigInt(part.pulses.length) : view.shot.length / 200n;
  showAround(least(BigInt(tick), view.shot.length - 1n), 10n * step);
}

function listShots() {
  const [group, shot] = [byId("group"), byId("shot")];
  group.append(...data.groups.map(([heading], k) => new Option(heading, k)));
  group.hidden = data.groups.length === 1;
  group.addEventListener("change", () => {
    const shots = data.groups[group.value][1];
    switchShot(shots[shot.selectedIndex] ?? shots.at(-1));
  });
  shot.addEventListener("change", () => switchShot(Number(shot.value)));
}

const ACTIONS = {
  in: () => zoom(0.5),
  out: () => zoom(2),
  earlier: () => pan(-1n),
  later: () => pan(1n),
  shot: () => show(0n, view.shot.length),
  microwaves: () => showWithMargin(view.shot.microwaveStart, view.shot.microwaveEnd),
  cycle: () => showCycle(),
  ticks: () => showAround(view.cursor, 32n),
  next: nextEdge,
  previous: previousEdge,
  forward: () => moveCursor(view.cursor + 1n),
  back: () => moveCursor(view.cursor - 1n),
};
const KEYS = {
  "+": "in", "=": "in", "-": "out", ArrowLeft: "earlier", ArrowRight: "later",
  0: "shot", m: "microwaves", c: "cycle", t: "ticks",
  n: "next", p: "previous", ".": "forward", ",": "back",
};

function listenToControls() {
  for (const button of document.querySelectorAll("[data-action]")) {
    button.addEventListener("click", ACTIONS[button.dataset.action]);
  }
  for (const link of document.querySelectorAll("[data-mismatch]")) {
    link.addEventListener("click", () => showMismatch(Number(link.dataset.mismatch)));
  }
  byId("cycle").addEventListener("change", ({ target }) => {
    if (Number.isFinite(target.valueAsNumber)) showCycle(BigInt(Math.round(target.valueAsNumber)) - 1n);
  });
  byId("channels").addEventListener("keydown", (event) => {
    const isTaken = event.ctrlKey || event.metaKey || event.altKey || event.target.matches("input, select");
    if (isTaken || !Object.hasOwn(KEYS, event.key)) return;
    event.preventDefault();
    ACTIONS[KEYS[event.key]]();
  });
}

function listenToPointer() {
  let drag = null;
  const xOf = (event) => event.clientX - plot.getBoundingClientRect().left;
  const isOnOverview = (event) => event.clientY - plot.getBoundingClientRect().top < STEPS.top;
  const follow = (event) => {
    const [scale, x] = [currentScale(), xOf(event)];
    if (!drag) {
      if (!isOnOverview(event)) point(scale.tickAt(x));
    } else if (drag.onOverview) {
      showAround(new Scale(0n, view.shot.length, scale.width).tickAt(x));
    } else if (drag.selects) {
      drag.range = [scale.tickAt(Math.min(x, drag.x)), scale.tickAt(Math.max(x, drag.x)) + 1n];
      drawCursor(plot, scale, ...drag.range);
    } else {
      show(drag.start + scale.ticks(drag.x - x), view.span);
      point(currentScale().tickAt(x));
    }
  };
  plot.addEventListener("pointermove", follow);
  plot.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    plot.setPointerCapture(event.pointerId);
    drag = { x: xOf(event), start: view.start, selects: event.shiftKey, onOverview: isOnOverview(event) };
    follow(event);
  });
  plot.addEventListener("lostpointercapture", () => {
    if (drag?.range) show(drag.range[0], drag.range[1] - drag.range[0]);
    drag = null;
  });
  plot.addEventListener("wheel", (event) => {
    event.preventDefault();
    const [scale, pixels] = [currentScale(), event.deltaMode ? 30 : 1];
    if (Math.abs(event.deltaX) > Math.abs(event.deltaY)) {
      show(view.start + scale.ticks(event.deltaX * pixels), view.span);
    } else {
      view.cursor = scale.tickAt(xOf(event));
      zoom(2 ** clamp((event.deltaY * pixels) / 150, -2, 2));
    }
  }, { passive: false });
}

function showFirstView() {
  if (data.mismatches.length) return showMismatch(0);
  const lengths = data.shots.map((shot) => shot[4].reduce((sum, [, count]) => sum + count, 0));
  selectShot(lengths.indexOf(lengths.reduce(most)));
  showCycle(0n);
}

listShots();
listenToControls();
listenToPointer();
showFirstView();
window.addEventListener("resize", () => show(view.start, view.span));
