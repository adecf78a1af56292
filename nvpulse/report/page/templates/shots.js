// A shot: its traces, its cycles and pulses, and its times as text.

const data = JSON.parse(document.getElementById("channel-data").textContent);
const CHANNELS = data.channels; // x and y of the drive, the laser, and the other digital lines
const UNITS = [["s", 15], ["ms", 12], ["µs", 9], ["ns", 6]]; // and their digits of femtoseconds

const unitFor = (time) => UNITS.find(([, digits]) => time >= 10n ** BigInt(digits)) ?? UNITS.at(-1);
const counted = (number) => number.toLocaleString("en-US");

/** Femtoseconds in `unit`, with every digit that is not zero. */
function timeNumber(time, [, digits]) {
  const text = time.toString().padStart(digits + 1, "0");
  const decimals = text.slice(-digits).replace(/0+$/, "");
  const grouped = decimals.length > 5 ? decimals.match(/.{1,3}/g).join("\u202f") : decimals;
  return text.slice(0, -digits) + (grouped && `.${grouped}`);
}

const timeText = (time, unit = unitFor(time)) => `${timeNumber(time, unit)} ${unit[0]}`;

class Shot {
  constructor(data, index, readTrace) {
    const [upload, , label, microwaveStart, parts, intended, played] = data.shots[index];
    Object.assign(this, { index, label, tolerance: data.uploads[upload].tolerance });
    this.tickNs = data.uploads[upload].tickNs.map(BigInt);
    this.intended = intended.map(readTrace);
    this.played = played?.map(readTrace);
    this.traces = [...this.intended, ...(this.played ?? [])];
    this.length = this.traces.map((trace) => trace.length).reduce(most);
    this.microwaveStart = this.microwaveEnd = BigInt(microwaveStart);
    this.parts = parts.map(([cycle, count]) => this.appendPart(data.cycles[cycle], BigInt(count)));
    this.mismatches = data.mismatches.filter(([shot]) => shot === index).map(([, t]) => BigInt(t));
  }

  appendPart([name, ticks, pulses], count) {
    const starts = startsOf(ticks);
    const [period, start] = [starts.at(-1), this.microwaveEnd];
    this.microwaveEnd += period * count;
    return { name, pulses, starts, period, count, start, end: this.microwaveEnd };
  }

  femtoseconds(ticks) {
    const [numerator, denominator] = this.tickNs;
    return (2_000_000n * ticks * numerator + denominator) / (2n * denominator);
  }

  time(ticks, unit) {
    return timeText(this.femtoseconds(ticks), unit);
  }

  partAt(tick) {
    return this.parts.find((part) => part.start <= tick && tick < part.end);
  }

  /** The cycles that hold `tick`, or else those that last longest. */
  cyclesNear(tick) {
    const cycles = this.parts.filter((part) => part.count > 0n && part.pulses.length > 1);
    cycles.sort((a, b) => Number(b.end - b.start - (a.end - a.start)));
    return cycles.find((part) => part === this.partAt(tick)) ?? cycles[0];
  }

  /** What is meant to happen at `tick`. The time in the cycle is that of the pulse table. */
  describe(tick) {
    const part = this.partAt(tick);
    if (!part) return `${tick < this.microwaveStart ? "before" : "after"} the microwaves`;
    const [cycle, within] = [(tick - part.start) / part.period, (tick - part.start) % part.period];
    const step = indexAt(part.starts, within);
    const number = part.pulses.slice(0, step + 1).filter(Boolean).length;
    const gap = number ? `the gap after pulse ${number}` : "the first gap";
    const count = part.pulses.length > 1 || part.count > 1n;
    return [
      part.name + (count ? ` cycle ${counted(cycle + 1n)} of ${counted(part.count)}` : ""),
      `${this.time(within, UNITS.at(-1))} in`,
      part.pulses[step] ? `pulse ${number} (${part.pulses[step]})` : gap,
    ].join(", ");
  }

  /** Whether two ranges of levels of one channel prove that played and intended differ. */
  differ(channel, played, intended) {
    const tolerance = channel < 2 ? this.tolerance : 0;
    if (!played || !intended) return played !== intended;
    const apart = (key) => Math.abs(played[key] - intended[key]) > tolerance;
    return tolerance !== null && (apart("low") || apart("high"));
  }
}
