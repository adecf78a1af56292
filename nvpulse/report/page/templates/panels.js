// Which charts a run gets, and where earlier runs go in them.
// A run here is {run_id, data, fit, row, mark}: `row` is the one whose curve is drawn, and `mark`
// is 0 for the present run and counts those laid over it.

const axisKey = ({ name, unit }) => unit || name;
const nameOf = (run) => [run.protocol, run.sequences?.join(", ")].filter(Boolean).join(" of ");

/** The row of `run` that is nearest to the one chosen in `present`. */
function matchingRow(run, present) {
  const [own, wanted] = [run.data.across, present.data.across];
  if (!own || !wanted || axisKey(own) !== axisKey(wanted)) return 0;
  const distances = own.values.map((value) => Math.abs(value - wanted.values[present.row]));
  return distances.indexOf(extent(distances)[0]);
}

/** The points and fitted curves of a run's channels in one unit. Without maps, every row is drawn. */
function seriesOf(run, unit) {
  const { along, across, channels, maps } = run.data;
  const curves = run.fit?.curves ?? [];
  const own = channels.filter((channel) => channel.unit === unit);
  const allRows = across && !Object.keys(maps).length;
  const found = (allRows ? [...across.names.keys()] : [run.row]).flatMap((row) =>
    own.map((channel) => ({
      name: allRows ? across.names[row] : channel.name,
      label: allRows ? [across.names[row], own.length > 1 && channel.label].filter(Boolean).join(": ") : channel.label,
      x: along.values[row],
      y: channel.y[row],
      error: channel.error[row],
      isJoined: !curves.length,
      colour: allRows ? row : channels.indexOf(channel),
    })),
  );
  const isOwn = ({ name }) => found.some((series) => series.name === name);
  const isForAll = ({ name }) => !across && unit === channels[0].unit && !channels.some((channel) => channel.name === name);
  const models = curves.filter((curve) => isOwn(curve) || isForAll(curve)).map((curve) => {
    const points = found.find((series) => series.name === curve.name);
    return { ...curve, isModel: true, label: points?.label ?? curve.name, colour: points?.colour, hasOwnName: !points };
  });
  return [...found, ...models].map((series) => ({ ...series, key: series.label }));
}

/** An earlier run's series, in the colours of the `own` ones of the same name. */
function laidOver(run, unit, own) {
  const all = seriesOf(run, unit);
  const shared = all.filter(({ key }) => own.some((series) => series.key === key));
  const chosen = shared.some((series) => !series.isModel) ? shared : all;
  const isAlone = [own, chosen].every((list) => list.filter((series) => !series.isModel).length === 1);
  const where = Object.keys(run.data.maps).length ? `, ${run.data.across.names[run.row]}` : "";
  // With one channel, colour can tell the runs apart too.
  const colour = (series) => (isAlone ? run.mark : (own.find(({ key }) => key === series.key) ?? series).colour);
  return {
    legend: { label: `run ${run.run_id}${where}`, colour: isAlone ? run.mark : 7, mark: run.mark },
    series: chosen.map((series) => ({ ...series, mark: run.mark, colour: colour(series), label: `run ${run.run_id}${where}: ${series.label}` })),
  };
}

function curveCharts(present, earlier, hidden, toggle, height) {
  const { along, across, channels, maps, quantity } = present.data;
  return [...new Set(channels.map((channel) => channel.unit))].map((unit) => {
    const own = seriesOf(present, unit);
    const laid = earlier.map((run) => laidOver(run, unit, own)).filter(({ series }) => series.length);
    const named = own.filter((series) => !series.isModel || series.hasOwnName);
    const isAlone = named.length === 1;
    const legend = isAlone
      ? laid.slice(0, 1).map(() => ({ label: `run ${present.run_id}`, colour: named[0].colour }))
      : named.map(({ label, colour, key, isModel }) => ({
          label: label.replace(`${quantity} along `, ""),
          colour,
          isModel,
          isOff: hidden.has(key),
          toggle: () => toggle(key),
        }));
    const title = isAlone ? named[0].label : quantity;
    return {
      title: Object.keys(maps).length ? `${title} at ${across.names[present.row]}` : title,
      legend: [...legend, ...laid.map((each) => each.legend)],
      x: along,
      zoomKey: `${present.guid} ${unit}`,
      y: { label: "", unit },
      series: [...laid.flatMap((each) => each.series), ...own].filter((series) => isAlone || !hidden.has(series.key)),
      height,
    };
  });
}

function mapCharts({ data, row }, choose, height) {
  const charts = Object.entries(data.maps).map(([title, names]) => {
    const group = data.channels.filter((channel) => names.includes(channel.name));
    const combined = (key, combine) =>
      group[0][key].map((values, r) => values.map((_, k) => {
        const parts = group.map((channel) => channel[key][r][k]);
        return parts.includes(null) ? null : combine(parts) / parts.length;
      }));
    return {
      title,
      x: data.across,
      y: data.along,
      z: { label: "", unit: group[0].unit },
      cells: combined("y", (parts) => parts.reduce((a, b) => a + b)),
      errors: combined("error", (parts) => Math.hypot(...parts)),
      chosen: row,
      choose,
      height,
    };
  });
  // Maps in one unit share a scale, so that their colours compare.
  const alike = (chart) => charts.filter((other) => other.z.unit === chart.z.unit);
  return charts.map((chart) => ({ ...chart, range: extent(alike(chart).flatMap((each) => each.cells.flat())) }));
}

function rateCharts(present, earlier, height) {
  const across = present.data.across;
  if (!across || !present.fit?.rates) return [];
  const comparable = earlier.filter((run) => run.fit?.rates && run.data.across && axisKey(run.data.across) === axisKey(across));
  const series = [...comparable, present].flatMap((run) => {
    const places = run.data.across.values;
    const order = [...places.keys()].sort((a, b) => places[a] - places[b]);
    const sorted = (values) => order.map((k) => values[k]);
    return run.fit.rates.map(({ label, y, error }, k) => ({
      label: run === present ? label : `run ${run.run_id}: ${label}`,
      x: sorted(places),
      y: sorted(y),
      error: sorted(error),
      colour: 2 * k,
      isJoined: true,
      mark: run.mark,
    }));
  });
  const legend = [...series.slice(-2), ...comparable.map((run) => ({ label: `run ${run.run_id}`, colour: 7, mark: run.mark }))];
  return [{ title: "initial decay rate (1/ms)", legend, x: across, y: { label: "", unit: "" }, series, height }];
}

/** Like "2.94, from 3.02 (−2.6 %)", by the first and last tenth of the values. */
function trend(values) {
  const known = finite(values);
  const count = Math.ceil(known.length / 10);
  const [first, last] = [known.slice(0, count), known.slice(-count)].map((part) => part.reduce((a, b) => a + b) / count);
  const text = (value) => signed(Math.abs(value) < 999 ? value.toPrecision(3) : value.toFixed(0));
  const change = (100 * (last - first)) / Math.abs(first);
  const drift = `, from ${text(first)} (${change >= 0.05 ? "+" : ""}${signed(change.toFixed(1))} %)`;
  return text(last) + (known.length > 1 && first ? drift : "");
}

function historyCharts({ history, counts_photons: countsPhotons }) {
  const { time } = history;
  if (!time) return [];
  const gaps = time.slice(1).map((value, k) => value - time[k]);
  const shared = { x: time, isJoined: true, longestJoin: 10 * median(gaps) };
  const percent = (values) => values.map((value) => (value === null ? null : 100 * value));
  const light = { ...shared, label: "light level", y: history.light, low: history.least_light, high: history.most_light, colour: 2 };
  const contrast = { ...shared, label: "contrast", y: percent(history.contrast), error: percent(history.contrast_error), colour: 3 };
  return [[light, countsPhotons ? "counts/gate" : "V"], [contrast, "%"]]
    .filter(([series]) => measured(series).length)
    .map(([series, unit]) => ({
      title: series.label,
      remark: trend(series.y),
      x: { label: "", unit: "", kind: "clock" },
      y: { label: "", unit },
      series: [series],
      height: Math.min(Math.max(0.14 * innerHeight, 100), 170),
    }));
}
