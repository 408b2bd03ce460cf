// Starts or modifies a drill or a local event, after showing how it would be split.

import { broker, get, path, send } from "../api.js";
import { checkbox, field, openDialog } from "../dialog.js";
import { h } from "../dom.js";
import { MINUTE_MS, isoMinute, kw, minutesOf, number, values } from "../format.js";
import { t, word } from "../language.js";
import { amount, button, named, note, notice, pager, programOptions, select, table, tile } from "../parts.js";
import { go } from "../route.js";

const SIGNALS = [
  "SIMPLE level",
  "LOAD_DISPATCH setpoint",
  "LOAD_DISPATCH delta",
  "LOAD_CONTROL x-loadControlSetpoint",
  "LOAD_CONTROL x-loadControlCapacity",
  "ELECTRICITY_PRICE price",
];
const STEP_MS = 5 * MINUTE_MS;

export async function startEvent() {
  const programs = (await get("programs")).items;
  const particulars = h("div.stack");
  let rules, intervals;

  function choose(program) {
    rules = programs.find((each) => each.program === program);
    intervals = intervalEditor([{ duration: "PT30M" }], rules.meaning, rules.range);
    const usual = `${rules.signal.name} ${rules.signal.type}`;
    const signals = [...new Set([usual, ...(rules.strategy === "split" ? [] : SIGNALS)])];
    const soon = Math.ceil((broker.now + minutesOf(rules.notice ?? "PT5M") * MINUTE_MS) / STEP_MS) * STEP_MS;
    const timing = h(
      "div.fields",
      field(
        "start",
        { type: "datetime-local", value: isoMinute(soon, rules.timezone) },
        t("In {0}. Leave it empty to start now.", rules.timezone),
      ),
      field(
        "signal",
        select(
          { onchange: ({ target }) => intervals.limit(target.value === usual ? rules.range : null) },
          signals.map((signal) => [signal, signal]),
        ),
      ),
    );
    particulars.replaceChildren(timing, intervals.element);
  }

  function bodyOf({ program, start, signal, site_ids, drill }) {
    const [name, type] = signal.split(" ");
    return {
      program,
      start: start || null,
      intervals: intervals.read(),
      signal: { ...rules.signal, name, type },
      site_ids: site_ids.split(/[\s,;，、]+/).filter(Boolean),
      drill: Boolean(drill),
    };
  }

  choose(programs[0].program);
  const onchange = (event) => choose(event.target.value);
  openDialog({
    title: t("Start a drill or a local event"),
    label: t("Send to schools"),
    body: [
      h(
        "div.fields",
        field("program", select({ onchange }, programOptions(programs))),
        field("site_ids", { placeholder: t("All of the programme") }),
      ),
      particulars,
      checkbox("drill", t("A drill: marked as a test, unpaid, and uses none of the schools' hours"), true),
    ],
    preview: (entered, offset, turn) => split("events/preview", bodyOf(entered), rules.meaning, offset, turn),
    async submit(entered) {
      go(path`events/${(await send("POST", "events", { body: bodyOf(entered) })).event_key}`);
      return t("Sent to the schools.");
    },
  });
}

export function modifyEvent(event) {
  const address = path`events/${event.event_key}`;
  const intervals = intervalEditor(event.intervals, event.meaning);
  const was = isoMinute(event.start, event.timezone);
  const begun = event.state === "running";
  const hint = begun ? t("It has begun. What has passed stays as it was.") : event.timezone;
  const bodyOf = ({ start }) => ({ start: start === was ? null : start, intervals: intervals.read() });
  openDialog({
    title: t("Modify"),
    label: t("Send to schools"),
    body: [
      h("div.fields", field("start", { type: "datetime-local", value: was, required: true, disabled: begun }, hint)),
      intervals.element,
    ],
    preview: (entered, offset, turn) => split(`${address}/preview`, bodyOf(entered), event.meaning, offset, turn),
    submit: (entered) => send("PUT", address, { body: bodyOf(entered) }).then(() => t("Sent to the schools.")),
  });
}

/** Why a decision is no, and what it warns of. */
export function findings(decision) {
  const line = (tone, { cause, reason_text }) => notice(tone, h("b", word("cause", cause)), " ", reason_text.text);
  return [
    !decision.opt_in && line("bad", decision),
    decision.warnings.map((warning) => line("warn", warning)),
    decision.opt_in &&
      decision.flying_blind &&
      notice("warn", t("Flying blind: most schools have no baseline yet, so readings cannot correct this split.")),
  ];
}

/** Names a value, with the unit and the range that the policy gives it. */
function valueLabel(meaning, range) {
  const { min, max, values: only, unit } = range ?? {};
  let bounds = only?.join(" / ");
  if (min != null && max != null) bounds = `${min}–${max}`;
  else if (min || max != null) bounds = max == null ? `≥ ${min}` : `≤ ${max}`;
  const hint = [bounds, meaning === "instruction" ? unit : "kW"].filter(Boolean).join(" ");
  return word("meaning", meaning) + (hint && ` (${hint})`);
}

function intervalEditor(initial, meaning, range = null) {
  const rows = h("div.stack");
  const edited = () => rows.dispatchEvent(new Event("input", { bubbles: true }));
  const labelled = (label, attributes) =>
    h("label.field", h("span", label), h("input", { type: "number", step: "any", required: true, ...attributes }));

  function add({ duration, value }) {
    const remove = () => {
      row.remove();
      edited();
    };
    const row = h(
      "div.fields.interval",
      labelled(t("Minutes"), { min: 1, max: 10_080, value: minutesOf(duration) }),
      labelled(valueLabel(meaning, range), { value, min: range?.min, max: range?.max }),
      button(t("Remove"), remove, "plain"),
    );
    rows.append(row);
    edited();
  }

  function read() {
    return [...rows.children].map((row) => {
      const [minutes, value] = [...row.querySelectorAll("input")].map((input) => input.valueAsNumber);
      return { duration: `PT${Math.round(minutes * 60)}S`, value };
    });
  }

  /** Draws the rows again, as they stand, under another range. */
  function limit(another) {
    const entered = read();
    range = another;
    rows.replaceChildren();
    for (const { duration, value } of entered) add({ duration, value: Number.isNaN(value) ? null : value });
  }

  initial.forEach(add);
  return {
    read,
    limit,
    element: h(
      "div",
      rows,
      button(t("Add an interval"), () => add({ duration: "PT30M" }), "textual"),
    ),
  };
}

async function split(address, body, meaning, offset, turn) {
  const found = await send("POST", address, { body, query: { offset, limit: 5 } });
  const leftOut = Object.entries(found.left_out);
  const columns = [
    [t("School"), (share) => named(share.name, share.site_id)],
    [t("Agreed capacity"), (share) => kw(share.capacity_kw), "number"],
    [
      t("Share"),
      (share) => (share.values.length ? values(share.values, meaning) : note(word("reason", share.reason))),
      "number",
    ],
  ];
  const view = [
    h("div", findings(found)),
    h(
      "div.tiles",
      tile(t("Schools in the event"), number(found.schools)),
      found.target_kw != null &&
        tile(
          t("Committed"),
          amount(found.committed_kw, "kW"),
          t("Target {0}", kw(found.target_kw)),
          found.shortfall_kw ? "warn" : "",
        ),
      tile(
        word("standing", "left_out"),
        number(found.shares.total - found.schools),
        leftOut.map(([reason, count]) => h("div", `${word("reason", reason)} · ${number(count)}`)),
      ),
    ),
    table(found.shares.items, columns),
    pager(found.shares, turn),
  ];
  return { view, ready: found.opt_in };
}
