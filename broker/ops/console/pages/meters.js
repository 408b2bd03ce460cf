// The meters in doubt, and one school's raw readings against what was accepted.

import { get, isConfined, path } from "../api.js";
import { loadChart } from "../chart.js";
import { h } from "../dom.js";
import { isoDay, number, span } from "../format.js";
import { combinePoints, correctKind, correctScale, correctionList, ruleOn } from "../forms/meter.js";
import { t, word } from "../language.js";
import { card, chips, heading, link, named, note, notice, pager, portfolioAction, search, table } from "../parts.js";
import { setQuery } from "../route.js";
import "../words/meters.js";

export const section = { path: "meters", title: () => t("Meters"), page: metersPage, itemPage: meterPage };

const REMEDIES = { unclear_points: "combine", running_total: "kind", not_a_total: "kind" };
const WRONG_SCALES = ["too_high", "too_low", "wrong_sign"];

async function metersPage({ query }) {
  const meters = await get("meters", { q: query.q, show: query.show, offset: query.offset, limit: 25 });
  const school = ({ site_id, name, group }) =>
    named(link(path`meters/${site_id}`, name), [site_id, group].filter(Boolean).join(" · "));
  const finding = ({ doubt, timezone }) =>
    doubt && named(causeBadge(doubt, doubt.ongoing ? "bad" : "warn"), doubtTime(doubt, timezone));
  const columns = [
    [t("School"), school],
    [t("Cause"), finding],
    query.show
      ? [t("Corrections"), (each) => each.corrections.map(({ action }) => h("div", word("correction", action)))]
      : [t("What to do"), ({ doubt }) => doubt.advice.text, "prose"],
  ];
  const nothing = query.show ? t("No meter is corrected.") : t("No meter is in doubt.");
  const views = [
    ["", t("In doubt")],
    ["corrected", t("Corrected")],
  ];
  return [
    heading(t("Meters"), t("Readings in doubt never go to the utility as good, and nobody is paid on them.")),
    card(null, [
      h("div.toolbar", chips("show", views), search()),
      table(meters.items, columns, { key: "site_id", nothing }),
      pager(meters),
    ]),
  ];
}

async function meterPage({ id, query }) {
  const meter = await get(path`sites/${id}/meter`, { day: query.day });
  const { doubt, timezone: zone } = meter;
  const onchange = ({ target }) => target.validity.valid && setQuery({ day: target.value });
  const day = { type: "date", min: "2000-01-01", max: "2199-12-31", value: meter.day, "aria-label": t("Day"), onchange };
  const remedy = REMEDIES[doubt?.cause] ?? (WRONG_SCALES.includes(doubt?.cause) && "scale");
  const correction = (name, open) => portfolioAction(word("correction", name), open, name === remedy ? "primary" : "");
  return [
    heading(meter.name, [link(path`schools/${id}`, id), meter.group && ` · ${meter.group}`]),
    h(
      "div",
      doubt &&
        notice(
          doubt.ongoing ? "bad" : "warn",
          h("b", doubt.cause_text.text),
          ` · ${doubtTime(doubt, zone)}`,
          h("p", doubt.advice.text, isConfined() && ` ${t("Ask the aggregator to make any correction.")}`),
        ),
    ),
    card(t("Raw and accepted load"), loadChart(meter.load, { zone, leastHours: 9 }), h("input", day)),
    card(
      t("Not measured, in the week to that day"),
      table(meter.stretches, stretchColumns(meter), { nothing: t("Every reading was believed.") }),
      correction("void", () => ruleOn(meter, "void")),
      correction("accept", () => ruleOn(meter, "accept")),
    ),
    card(
      t("Data points"),
      table(meter.points, pointColumns(), { key: "point", nothing: t("The school has offered none.") }),
      meter.points.length > 0 && [
        correction("scale", () => correctScale(meter, remedy === "scale" ? doubt : null)),
        meter.points.some(({ measure }) => measure !== "power") && correction("kind", () => correctKind(meter)),
        meter.points.length > 1 && correction("combine", () => combinePoints(meter)),
      ],
    ),
    card(t("Corrections"), correctionList(meter)),
  ];
}

const causeBadge = ({ cause_text }, tone) => h(`span.badge.${tone}`, cause_text.text);

function doubtTime({ since, until, ongoing }, zone) {
  const when = span(since, until, zone);
  return ongoing ? t("{0}, and it goes on", when) : when;
}

function stretchColumns(meter) {
  const zone = meter.timezone;
  const isRuled = ({ cause }) => cause === "voided" || cause === "accepted";
  const when = ({ since, until }) =>
    link(path`meters/${meter.site_id}?day=${isoDay(since, zone)}`, span(since, until, zone));
  const cause = (each) =>
    h("span", { title: each.advice.text }, causeBadge(each, isRuled(each) ? "quiet" : "warn"), " ");
  const rule = (each) =>
    !isRuled(each) && [
      each.cause !== "incomplete" && portfolioAction(t("Accept"), () => ruleOn(meter, "accept", each)),
      " ",
      portfolioAction(t("Void"), () => ruleOn(meter, "void", each)),
    ];
  return [
    [t("When"), when],
    [t("Cause"), (each) => [cause(each), note(word("quality", each.quality))]],
    ["", rule, "number"],
  ];
}

const pointColumns = () => [
  [word("field", "point"), (point) => named(h("code", point.r_id), [word("measure", point.measure), ...point.resources].join(" · "))],
  [t("That day (kWh)"), (point) => number(point.day_kwh), "number"],
  [
    t("Last reading"),
    ({ latest, measure }) => latest != null && `${number(latest, 3)} ${measure === "power" ? "kW" : "kWh"}`,
    "number",
  ],
];
