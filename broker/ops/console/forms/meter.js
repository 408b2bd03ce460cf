// Makes, lists and undoes the corrections of one school's meters.

import { path, send } from "../api.js";
import { askFirst, field, openDialog } from "../dialog.js";
import { h } from "../dom.js";
import { day, isoMinute, span, time } from "../format.js";
import { inChinese, t, word } from "../language.js";
import { named, portfolioAction, select, table } from "../parts.js";
import "../words/meters.js";

const addressOf = (meter) => path`sites/${meter.site_id}/meter/corrections`;
const follows = () => t("Reports to the utility and settlements follow.");
const reach = (meter) =>
  t("It changes live readings back to {0}, and no imported ones.", day(meter.raw_since, meter.timezone));

function pointName(meter, key) {
  const point = meter.points.find((each) => each.point === key);
  return point ? [point.r_id, ...point.resources].join(" · ") : (key ?? t("Every point"));
}

function pointField(meter) {
  const options = meter.points.map(({ point }) => [point, pointName(meter, point)]);
  return options.length > 1 && field("point", select({}, [["", t("Every point")], ...options]));
}

function timeField(meter, name, at, attributes, hint) {
  return field(name, { type: "datetime-local", value: at && isoMinute(at, meter.timezone), ...attributes }, hint);
}

/** `read` turns the form's values into the correction's fields. */
function correct(meter, action, texts, fields, read = (values) => values) {
  async function submit({ note, ...values }) {
    const given = Object.fromEntries(Object.entries(values).filter(([, value]) => value));
    await send("POST", addressOf(meter), { body: { action, note, ...read(given) } });
    return t("Saved.");
  }
  const body = [
    h("p", [...texts, follows()].join(inChinese() ? "" : " ")),
    h("div.fields", fields, field("note", { maxlength: 200 }, t("For the audit trail."))),
  ];
  openDialog({ title: word("correction", action), body, label: t("Save"), submit });
}

export function ruleOn(meter, action, stretch) {
  const text =
    action === "void"
      ? t("The load of that time becomes unknown.")
      : t("The load of that time counts as measured, and the school can be paid on it.");
  const times = ["since", "until"].map((name) =>
    timeField(meter, name, stretch?.[name], { required: true }, meter.timezone),
  );
  correct(meter, action, [text], times);
}

export function correctScale(meter, doubt) {
  const factor = { type: "number", step: "any", required: true, value: doubt?.cause === "wrong_sign" ? -1 : null };
  const fields = [
    timeField(meter, "since", doubt?.since, {}, t("Empty for all earlier readings.")),
    timeField(meter, "until", doubt?.ongoing ? null : doubt?.until, {}, t("Empty for all later readings.")),
    field("factor", factor, t("0.001 for Wh sent as kWh; -1 for a reversed sensor.")),
    pointField(meter),
  ];
  correct(meter, "scale", [reach(meter)], fields);
}

export function correctKind(meter) {
  const kinds = ["register", "usage"].map((kind) => [kind, word("measure", kind)]);
  const other = meter.points[0].measure === "register" ? "usage" : "register";
  const texts = [t("Say what the readings really are."), reach(meter)];
  correct(meter, "kind", texts, [field("kind", select({}, kinds, other)), pointField(meter)]);
}

export function combinePoints(meter) {
  const options = [
    ["1", t("Add it")],
    ["-1", t("Subtract it")],
    ["", t("Leave it out")],
  ];
  const fields = meter.points.map(({ point }) =>
    h("label.field", h("span", pointName(meter, point)), select({ name: point }, options)),
  );
  const read = (given) => ({
    weights: Object.fromEntries(Object.entries(given).map(([point, sign]) => [point, Number(sign)])),
  });
  correct(meter, "combine", [t("Say which points make up the school's load."), reach(meter)], fields, read);
}

export function correctionList(meter) {
  const undo = (correction) => {
    const run = () => send("DELETE", `${addressOf(meter)}/${correction.correction_id}`);
    const isRuling = ["void", "accept"].includes(correction.action);
    const text = [h("b", describe(meter, correction)), h("br"), !isRuling && `${reach(meter)} `, follows()];
    return portfolioAction(t("Undo"), () => askFirst({ title: t("Undo"), text, run, done: t("Saved.") }));
  };
  const columns = [
    [t("In force"), (each) => named(describe(meter, each), word("correction", each.action))],
    ["", undo, "number"],
  ];
  return table(meter.corrections, columns, { key: "correction_id", narrow: true, nothing: t("No corrections.") });
}

function describe(meter, { since, until, point, factor, kind, weights }) {
  const zone = meter.timezone;
  const moment = (at) => `${day(at, zone)} ${time(at, zone)}`;
  const terms = Object.entries(weights ?? {}).map(([key, sign]) => `${sign > 0 ? "+" : "−"} ${pointName(meter, key)}`);
  const parts = [
    terms.join(" "),
    kind && `${pointName(meter, point)}: ${word("measure", kind)}`,
    factor && `${pointName(meter, point)} × ${factor}`,
    since && (until ? span(since, until, zone) : t("from {0} on", moment(since))),
    !since && until && t("up to {0}", moment(until)),
  ];
  return parts.filter(Boolean).join(" · ");
}
