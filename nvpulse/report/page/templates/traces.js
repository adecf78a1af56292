// Reading traces whose loops stay symbolic. Ticks are BigInts, because a shot can pass 2^53.

const FAN_OUT = 16;
const least = (a, b) => (a < b ? a : b);
const most = (a, b) => (a > b ? a : b);
const clamp = (value, low, high) => most(low, least(value, high));

function startsOf(lengths) {
  const starts = [0n];
  for (const length of lengths) starts.push(starts.at(-1) + BigInt(length));
  return starts;
}

/** The index of the last of `starts` that is not after `tick`. */
function indexAt(starts, tick) {
  let [low, high] = [0, starts.length - 1];
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    if (starts[middle] <= tick) low = middle;
    else high = middle - 1;
  }
  return low;
}

/** `body`, `count` times. A long body becomes a tree, so that no query walks all of it. */
function loop(body, count) {
  if (body.length > FAN_OUT) {
    const groups = [];
    for (let k = 0; k < body.length; k += FAN_OUT) groups.push(loop(body.slice(k, k + FAN_OUT), 1n));
    return loop(groups, count);
  }
  const starts = startsOf(body.map((node) => node.length));
  const period = starts.pop();
  const low = Math.min(...body.map((node) => node.low));
  const high = Math.max(...body.map((node) => node.high));
  return { length: period * count, low, high, body, starts, period };
}

/** A function from a node's index in `stored` to its trace. */
function traceReader(stored) {
  const built = [];
  const build = ([number, content]) =>
    Array.isArray(content)
      ? loop(content.map(read), BigInt(number))
      : { length: BigInt(number), low: content, high: content };
  const read = (index) => (built[index] ??= build(stored[index]));
  return read;
}

function widen(range, node, from, to) {
  if (from >= to || (node.low >= range.low && node.high <= range.high)) return;
  if (node.low === node.high || to - from >= node.period) {
    range.low = Math.min(range.low, node.low);
    range.high = Math.max(range.high, node.high);
    return;
  }
  const start = from % node.period;
  const stop = start + to - from;
  for (let k = indexAt(node.starts, start); k < node.body.length && node.starts[k] < stop; k++) {
    const [inner, begin] = [node.body[k], node.starts[k]];
    widen(range, inner, most(start - begin, 0n), least(stop - begin, inner.length));
  }
  widen(range, node, 0n, stop - node.period);
}

/** The lowest and highest level from tick `from` up to `to`, or null past the trace's end. */
function extent(trace, from, to) {
  const range = { low: Infinity, high: -Infinity };
  widen(range, trace, from, least(to, trace.length));
  return range.low <= range.high ? range : null;
}

const levelAt = (trace, tick) => extent(trace, tick, tick + 1n)?.low ?? null;

/** The [first, after the last] ticks around `tick` in which none of `traces` changes. */
function steadyAround(traces, tick) {
  const playing = traces.filter((trace) => trace.length > tick);
  const ends = traces.filter((trace) => trace.length <= tick).map((trace) => trace.length);
  const isSteady = (from, to) =>
    playing.map((trace) => extent(trace, from, to)).every(({ low, high }) => low === high);
  const reach = (limit, holds) => {
    let found = 0n;
    while (found < limit) {
      const middle = (found + limit + 1n) / 2n;
      if (holds(middle)) found = middle;
      else limit = middle - 1n;
    }
    return found;
  };
  const first = ends.reduce(most, 0n);
  const last = playing.map((trace) => trace.length).reduce(least, playing[0]?.length ?? tick);
  return [
    tick - reach(tick - first, (back) => isSteady(tick - back, tick + 1n)),
    tick + reach(last - tick, (ahead) => isSteady(tick, tick + ahead)),
  ];
}
