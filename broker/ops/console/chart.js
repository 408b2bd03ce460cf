// Load over time. It is laid out in percentages, so it fits any width without being measured.

import { broker } from "./api.js";
import { isNarrow, placeLabels, timeTicks } from "./chart-labels.js";
import { h } from "./dom.js";
import { HOUR_MS, kw, number, percent, time } from "./format.js";
import { t } from "./language.js";
import { empty, table } from "./parts.js";

const HEIGHT = 260;
const LINE_HEIGHT = 18;
const WILD = 15; // Times the greatest accepted load.

/** `bands` are the events to shade: {start, end, label}. */
export function loadChart(load, { zone, bands = [], leastHours = 0 }) {
  const labels = load?.raw_kw
    ? { measured: t("Accepted load"), estimated: t("Estimated load"), raw: t("Raw load") }
    : { baseline: t("Baseline"), target: t("Target"), measured: t("Measured") };
  const series = Object.entries(labels)
    .map(([name, label]) => ({ name, label, values: load?.[`${name}_kw`] ?? [] }))
    .filter(({ values }) => values.some((value) => value != null));
  if (!series.length) return empty(t("No readings yet."));

  const stepMs = load.step_s * 1000;
  const slots = load.measured_kw
    .map((_, index) => ({ index, at: Date.parse(load.start) + index * stepMs }))
    .filter(({ index }) => series.some(({ values }) => values[index] != null));
  const shaded = bands.map((band) => ({
    label: band.label,
    from: Date.parse(band.start),
    to: band.end ? Date.parse(band.end) : slots.at(-1).at + stepMs,
  }));
  const [from, to] = timeRange(load, slots, shaded, leastHours);
  // Against a baseline it is the gap that matters, so the scale closes in on it.
  const fromZero = !load.baseline_kw;
  const levels = levelsFor(valuesToScale(series), fromZero);
  const withinScale = (value) => Math.min(Math.max(value, levels[0]), levels.at(-1));
  const beyond = (load.raw_kw ?? []).filter((value) => value != null && value !== withinScale(value));
  const farthest = beyond.reduce((a, b) => (Math.abs(b) > Math.abs(a) ? b : a), 0);
  const x = (at) => Math.min(Math.max(((at - from) / (to - from)) * 100, 0), 100);
  const y = (value) => HEIGHT * (1 - (withinScale(value) - levels[0]) / (levels.at(-1) - levels[0]));
  const across = (start, end) => ({ x: `${x(start)}%`, width: `${x(end) - x(start)}%` });

  const line = ({ name, values }) => {
    const known = slots.filter(({ index }) => values[index] != null);
    const moves = known.map(({ index, at }) => {
      const level = y(values[index]);
      return `${values[index - 1] == null ? `M${x(at)} ${level}` : `V${level}`}H${x(at + stepMs)}`;
    });
    return h(`path.line.${name}`, { d: moves.join("") });
  };
  const area = (name, upper, lower) => {
    const boxes = slots
      .filter(({ index }) => upper(index) != null && lower(index) != null)
      .map(({ index, at }) => `M${x(at)} ${y(upper(index))}H${x(at + stepMs)}V${y(lower(index))}H${x(at)}Z`);
    return h(`path.area.${name}`, { d: boxes.join("") });
  };
  const measured = (index) => load.measured_kw[index];
  const saved = (index) => {
    const at = Date.parse(load.start) + index * stepMs;
    const during = shaded.some((band) => band.from < at + stepMs && at < band.to);
    return during && load.baseline_kw?.[index] > measured(index) ? load.baseline_kw[index] : null;
  };
  const readout = ({ index, at }) => {
    const parts = series.map(({ label, values }) => values[index] != null && `${label} ${kw(values[index])}`);
    const covered = load.coverage && `${t("Coverage")} ${percent(load.coverage[index])}`;
    const lines = [`${time(at, zone)}–${time(at + stepMs, zone)}`, ...parts, covered].filter(Boolean);
    const text = isNarrow()
      ? lines.map((each, row) => h("tspan", { x: "100%", dy: row && LINE_HEIGHT }, each))
      : lines.join("  ·  ");
    return h(
      "g.slot",
      h("rect", { ...across(at, at + stepMs), height: HEIGHT }),
      h("text", { x: "100%", y: -16 }, text),
    );
  };
  const level = (value) => [
    h("line.grid", { x2: "100%", y1: y(value), y2: y(value) }),
    h("text.level", { x: -10, y: y(value) + 4 }, number(value, 2)),
  ];
  const visible = shaded.filter((each) => each.to > from && each.from < to);
  const band = (each) => h("rect.band", { ...across(each.from, each.to), height: HEIGHT });
  const bandLabels = placeLabels(visible.map((each) => ({ text: each.label, x: (x(each.from) + x(each.to)) / 2 })));
  const bandLabel = (each) => h("text.band-label", { x: `${each.x}%`, y: HEIGHT - 10 - each.row * LINE_HEIGHT }, each.text);
  const tick = ({ at, text }) => h("text.tick", { x: `${x(at)}%`, y: HEIGHT + 22 }, text);
  const column = ({ label, values }) => [`${label} (kW)`, ({ index }) => number(values[index]), "number"];
  const now = `${x(broker.now)}%`;

  return h(
    "figure.chart",
    h(
      "svg.plot",
      { height: HEIGHT, role: "img", "aria-label": t("Load in kW. The same figures follow as a table.") },
      h("g", visible.map(band), bandLabels.map(bandLabel)),
      h("g", h("text.level", { x: -10, y: -16 }, "kW"), levels.map(level), timeTicks(from, to, zone).map(tick)),
      h(
        "svg",
        { viewBox: `0 0 100 ${HEIGHT}`, preserveAspectRatio: "none", overflow: "visible" },
        fromZero && area("measured", measured, () => 0),
        area("saved", saved, measured),
        series.map(line),
      ),
      from < broker.now &&
        broker.now < to &&
        h("g.now", h("line", { x1: now, x2: now, y2: HEIGHT }), h("circle", { cx: now, r: 3.5 })),
      h("g", slots.map(readout)),
    ),
    beyond.length > 0 &&
      h("p.note", t("Raw values beyond the scale are drawn at its edge. The farthest is {0}.", kw(farthest))),
    h(
      "figcaption",
      h(
        "div.legend",
        series.map(({ name, label }) => h(`span.${name}`, label)),
      ),
      h(
        "details",
        h("summary", t("Show as a table")),
        table(slots, [[t("Time"), ({ at }) => time(at, zone)], ...series.map(column)], { narrow: true }),
      ),
    ),
  );
}

/** What has readings or events, widened within the curve to at least so many hours. */
function timeRange(load, slots, bands, leastHours) {
  const stepMs = load.step_s * 1000;
  const first = Date.parse(load.start);
  const last = first + load.measured_kw.length * stepMs;
  let from = Math.min(slots[0].at, ...bands.map((band) => band.from));
  let to = Math.max(slots.at(-1).at + stepMs, ...bands.map((band) => band.to));
  if (!leastHours) return [from, to];
  if (broker.now < last) to = Math.max(to, broker.now);
  from = Math.max(first, from - HOUR_MS / 2);
  to = Math.min(last, Math.max(to + HOUR_MS / 2, from + leastHours * HOUR_MS));
  return [Math.max(first, Math.min(from, to - leastHours * HOUR_MS)), to];
}

/** A wild raw value would flatten everything else, so it is left off the scale. */
function valuesToScale(series) {
  const known = (some) => some.flatMap(({ values }) => values).filter((value) => value != null);
  const peak = known(series.filter(({ name }) => name !== "raw")).reduce((a, b) => Math.max(a, Math.abs(b)), 0);
  const isTame = (value) => !peak || Math.abs(value) <= WILD * peak;
  return known(series).map((value) => (isTame(value) ? value : Math.sign(value) * 1.5 * peak));
}

/** Round levels that take in every value. */
export function levelsFor(values, fromZero) {
  const least = values.reduce((a, b) => Math.min(a, b), fromZero ? 0 : Infinity);
  const most = values.reduce((a, b) => Math.max(a, b), fromZero ? 0 : -Infinity);
  const margin = Math.max(most - least, Math.abs(most) / 5, 1) / 20;
  const [low, high] = [least < 0 ? least - margin : Math.max(least - 3 * margin, 0), most + margin];
  const power = 10 ** Math.floor(Math.log10((high - low) / 5));
  const step = [1, 2, 2.5, 5, 10].find((factor) => factor * power * 6 >= high - low) * power;
  const first = Math.floor(low / step);
  return Array.from({ length: Math.ceil(high / step) - first + 1 }, (_, index) => (first + index) * step);
}
