// The pieces that pages are made of.

import { isConfined, mayChange, path } from "./api.js";
import { h } from "./dom.js";
import { exactly, number } from "./format.js";
import { VOCABULARY, errorText, inChinese, programName, t, word } from "./language.js";
import { route, setQuery } from "./route.js";

const TONES = {
  good: ["online", "connected", "taking_part", "took_part", "added"],
  live: ["running", "coming", "changed"],
  warn: ["unregistered", "connecting", "waiting", "short", "unmeasured", "no_answer", "opted_out_late", "left"],
  bad: ["offline", "trouble", "stopped", "dropped", "refused"],
};

const TYPING_PAUSE_MS = 150;
let typing;

export const toneOf = (code) => Object.keys(TONES).find((tone) => TONES[tone].includes(code)) ?? "quiet";
export const badge = (kind, code) => h(`span.badge.${toneOf(code)}`, word(kind, code));
export const tag = (text) => h("span.badge.quiet", text);
export const empty = (text) => h("p.empty", text);
export const note = (text) => h("span.note", text);
export const link = (place, ...content) => h("a", { href: `#/${place}` }, content);
export const button = (label, onclick, kind = "") => h(`button.${kind}`, { type: "button", onclick }, label);

/** A button that only the operator sees. */
export const action = (...described) => mayChange() && button(...described);

/** A button for a change that reaches the whole portfolio. */
export const portfolioAction = (...described) => !isConfined() && action(...described);

export const notice = (tone, ...content) => h(`div.notice.${tone}`, content);

/** A name, with a note beneath it. */
export const named = (name, detail) => h("span.named", name, note(detail));
export const schoolLink = ({ site_id, name }) => named(link(path`schools/${site_id}`, name ?? site_id), site_id);

export function heading(title, subtitle, ...actions) {
  return h("div.heading", h("div", h("h1", title), h("p", subtitle)), h("div.actions", actions));
}

export function card(title, content, ...actions) {
  return h("section.card", title && h("div.card-head", h("h2", title), h("div.actions", actions)), content);
}

export function tile(label, value, detail, tone = "") {
  return h(`div.tile.${tone}`, h("h2", label), h("div.value", value), h("div.detail", detail));
}

export const amount = (value, unit) => [number(value), typeof value === "number" && h("small", ` ${unit}`)];

/** Each part is [tone, size]. */
export function meter(parts, whole) {
  let used = 0;
  const bars = parts.map(([tone, size]) => {
    const width = whole > 0 ? Math.min(Math.max((size / whole) * 100, 0), 100 - used) : 0;
    used += width;
    return h(`rect.${tone}`, { x: `${used - width}%`, width: `${width}%`, height: "100%" });
  });
  return h("svg.meter", { "aria-hidden": "true" }, bars);
}

export function facts(pairs) {
  return h(
    "dl.facts",
    pairs.filter(Boolean).map(([name, value]) => h("div", h("dt", name), h("dd", value || "–"))),
  );
}

/**
 * Each column is [heading, cell of a row, class]; the class "prose" is for sentences. On a telephone each row becomes a
 * block of labelled cells, unless the table is `narrow` enough as it is.
 */
export function table(rows, columns, { nothing = t("Nothing to show."), key, narrow } = {}) {
  if (!rows.length) return empty(nothing);
  const shown = columns.filter(Boolean);
  const head = shown.map(([title, , kind = ""]) => h(`th.${kind}`, { scope: "col" }, title));
  const label = (title) => (title instanceof Element ? (title.dataset.label ?? title.textContent) : title);
  const line = (row) =>
    h(
      "tr",
      { "data-key": row[key] },
      shown.map(([title, cell, kind = ""]) => h(`td.${kind}`, { "data-label": label(title) }, cell(row))),
    );
  return h("div.scroll", h(narrow ? "table" : "table.stacks", h("thead", h("tr", head)), h("tbody", rows.map(line))));
}

export function pager({ offset, limit, total }, turn = (to) => setQuery({ offset: to || null })) {
  if (total <= limit && !offset) return null;
  const step = (label, to, disabled) => h("button", { type: "button", disabled, onclick: () => turn(to) }, label);
  const range = `${number(Math.min(offset + 1, total))}–${number(Math.min(offset + limit, total))}`;
  return h(
    "div.pager",
    note(t("{0} of {1}", range, number(total))),
    step(t("Previous"), Math.max(Math.min(offset, total) - limit, 0), !offset),
    step(t("Next"), offset + limit, offset + limit >= total),
  );
}

export function search() {
  const label = t("Search schools");
  const oninput = ({ target, isComposing }) => {
    clearTimeout(typing);
    if (!isComposing) typing = setTimeout(() => target.isConnected && setQuery({ q: target.value }), TYPING_PAUSE_MS);
  };
  const value = route().query.q ?? "";
  const input = h("input", { type: "search", placeholder: label, "aria-label": label, maxlength: 200, value, oninput });
  input.addEventListener("compositionend", oninput); // Chinese is typed in several keystrokes a character.
  return input;
}

/** Each option is [value, label]. */
export function select(attributes, options, chosen) {
  return h(
    "select",
    attributes,
    options.map(([value, label]) => h("option", { value, selected: value === chosen }, label)),
  );
}

export function filter(name, label, options, chosen = route().query[name], cleared = {}) {
  const onchange = (event) => setQuery({ ...cleared, [name]: event.target.value });
  return select({ "aria-label": label, onchange }, options, chosen);
}

export const programOptions = (programs) => programs.map(({ program }) => [program, programName(program)]);

export function programFilter(programs) {
  return filter("program", t("Programme"), [["", t("All programmes")], ...programOptions(programs)]);
}

/** Each chip is [value, label, count]. */
export function chips(name, options) {
  const chip = ([value, label, count]) => {
    const pressed = String((route().query[name] ?? "") === value);
    const attributes = { type: "button", "data-key": `chip ${value}`, "aria-pressed": pressed };
    const onclick = () => setQuery({ [name]: value });
    return h("button", { ...attributes, onclick }, label, count != null && h("b", number(count)));
  };
  return h("div.chips", options.filter(Boolean).map(chip));
}

export function problems(errors) {
  const label = (text) => h("b", text, inChinese() ? "：" : ": ");
  const line = ({ field, row, ...error }) =>
    h("li", row ? label(t("Row {0}", row)) : field && label(fieldName(field)), errorText(error));
  return h("ul.problems", { role: "alert" }, errors.map(line));
}

const fieldName = (field) => word("field", field.split(".")[0]);

/** A peer is told its error in English. This names the kind, by the response code that it begins with. */
function faultOf(error) {
  const [code] = /^\d{3}\b/.exec(error) ?? [];
  if (!code) return t("The exchange had an error");
  return VOCABULARY.response[code] ? `${code} ${word("response", code)}` : t("Error {0}", code);
}

/** Words of a peer or a library, which are not translated, and so are folded away. */
export const verbatim = (text) => text && h("details.history", h("summary", t("Technical detail")), h("code", text));

export function messages({ items }, zone) {
  const inLines = (xml) => xml.replaceAll("><", ">\n<");
  const body = (title, xml) => xml && h("div", h("h3", title), h("pre", { tabindex: 0 }, inLines(xml)));
  const message = (each) =>
    h(
      "details.message",
      { "data-key": `${each.at} ${each.kind}` },
      h(
        "summary",
        h("time", exactly(each.at, zone)),
        h("b", each.kind),
        each.repairs.map((name) => h("span.badge.warn", t("Repaired: {0}", name))),
        each.error && h("span.fault", each.error_text.code ? each.error_text.text : faultOf(each.error)),
      ),
      each.error && !each.error_text.code && h("p.verbatim", h("code", each.error)),
      h("div.bodies", body(t("Received"), each.received), body(t("Sent"), each.sent)),
    );
  return items.length ? h("div", items.map(message)) : empty(t("No messages yet."));
}
