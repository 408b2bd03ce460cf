// What a programme can deliver today and tomorrow, as a bar for each hour.

import { levelsFor } from "./chart.js";
import { isNarrow } from "./chart-labels.js";
import { h } from "./dom.js";
import { kw, number, time } from "./format.js";
import { programName, t } from "./language.js";
import { amount, card, chips, empty, note, table, tile } from "./parts.js";
import "./words/forecast.js";

const HEIGHT = 170;
const MOST_TICKS = 8;

const hoursOf = (program) => program.days.flatMap(({ hours }) => hours);
const hasSchools = (program) => hoursOf(program).some(({ schools }) => schools);
const hourName = ({ start, end }, zone) => `${time(start, zone)}–${time(end, zone)}`;

/** The firm kW of all programmes in the present hour. */
export function forecastTile({ programs }, now) {
  const isNow = ({ start, end }) => Date.parse(start) <= Date.parse(now) && Date.parse(now) < Date.parse(end);
  const present = programs.flatMap(hoursOf).filter(isNow);
  const sum = (field) => present.reduce((total, hour) => total + hour[field], 0);
  if (programs.some(({ made_at }) => !made_at)) return tile(t("Firm this hour"), "–", t("The forecast is being made."));
  const detail = sum("schools") ? t("{0} expected", kw(sum("expected_kw"))) : t("No school can be dispatched now.");
  return tile(t("Firm this hour"), amount(sum("firm_kw"), "kW"), detail);
}

export function firmNow({ programs }, program, now) {
  const found = programs.find((each) => each.program === program);
  if (!found?.made_at) return null;
  const at = Date.parse(now);
  return hoursOf(found).find(({ start, end }) => Date.parse(start) <= at && at < Date.parse(end))?.firm_kw ?? 0;
}

/** `chosen` is a programme's ID, from the address. */
export function forecastCard({ programs }, chosen) {
  const offered = programs.filter(({ days }) => days.length);
  const first = offered.find(hasSchools) ?? offered[0];
  const shown = offered.find(({ program }) => program === chosen) ?? first;
  if (!shown) {
    const pending = programs.some(({ made_at }) => !made_at);
    return card(t("What we can promise"), empty(pending ? t("The forecast is being made.") : t("Nothing to show.")));
  }
  const options = offered.map((each) => [each === first ? "" : each.program, programName(each.program)]);
  const blind = hoursOf(shown).some(({ flying_blind, schools }) => flying_blind && schools);
  return card(t("What we can promise"), [
    h(
      "div.toolbar",
      offered.length > 1 && chips("forecast", options),
      blind && note(t("Flying blind: until an event has been measured, this rests on capacity and assumptions.")),
    ),
    chart(shown),
  ]);
}

function chart(program) {
  const { days, timezone: zone } = program;
  const levels = levelsFor(
    hoursOf(program).map(({ expected_kw }) => expected_kw),
    true,
  );
  const names = [t("Today"), t("Tomorrow")];
  const rows = days.flatMap(({ day, hours }) => hours.map((hour) => ({ day, ...hour })));
  return h(
    "figure.chart.forecast",
    h(
      "div.days",
      days.map((day, index) => h("div", h("h3", names[index], " ", note(day.day)), dayChart(day, levels, zone))),
    ),
    hasSchools(program) &&
      h(
        "figcaption",
        h("div.legend", h("span.firm", t("Firm: met 9 times in 10")), h("span.expected", t("Expected"))),
        h(
          "details",
          h("summary", t("Show as a table")),
          table(rows, [
            [t("Time"), (row) => `${row.day} ${hourName(row, zone)}`],
            [`${t("Firm")} (kW)`, (row) => number(row.firm_kw), "number"],
            [`${t("Expected")} (kW)`, (row) => number(row.expected_kw), "number"],
            [t("Schools"), (row) => number(row.schools), "number"],
          ]),
        ),
      ),
  );
}

function dayChart({ closed, hours }, levels, zone) {
  if (closed) return empty(closed.text);
  if (!hours.length) return empty(t("The programme's hours are over."));
  if (!hours.some(({ schools }) => schools)) return empty(t("No school can be dispatched."));
  const width = 100 / Math.max(hours.length, MOST_TICKS);
  const y = (value) => HEIGHT * (1 - value / levels.at(-1));
  const level = (value) => [
    h("line.grid", { x2: "100%", y1: y(value), y2: y(value) }),
    h("text.level", { x: -10, y: y(value) + 4 }, number(value, 2)),
  ];
  const column = (hour, index) => {
    const bar = (name, value) =>
      h(`rect.bar.${name}`, {
        x: `${(index + 0.15) * width}%`,
        width: `${0.7 * width}%`,
        y: y(value),
        height: HEIGHT - y(value),
      });
    const figures = [`${t("Firm")} ${kw(hour.firm_kw)}`, `${t("Expected")} ${kw(hour.expected_kw)}`];
    return [
      bar("expected", hour.expected_kw),
      bar("firm", hour.firm_kw),
      index % Math.ceil(hours.length / (isNarrow() ? MOST_TICKS / 2 : MOST_TICKS)) === 0 &&
        h("text.tick", { x: `${(index + 0.5) * width}%`, y: HEIGHT + 22 }, time(hour.start, zone)),
      h(
        "g.slot",
        h("rect", { x: `${index * width}%`, width: `${width}%`, height: HEIGHT }),
        h("text", { x: "100%", y: -16 }, [hourName(hour, zone), ...figures].join("  ·  ")),
      ),
    ];
  };
  return h(
    "svg.plot",
    { height: HEIGHT, role: "img", "aria-label": t("Forecast in kW. The same figures follow as a table.") },
    h("g", h("text.level", { x: -10, y: -16 }, "kW"), levels.map(level)),
    h("g", hours.map(column)),
  );
}
