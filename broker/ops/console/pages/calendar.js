// Closures and added school days, declared while the broker runs.

import { broker, get, isConfined, path, send } from "../api.js";
import { askFirst, field, openDialog } from "../dialog.js";
import { h } from "../dom.js";
import { isoDay } from "../format.js";
import { groupBoxes } from "../forms/groups.js";
import { locale, t, word } from "../language.js";
import { action, card, heading, named, pager, select, table } from "../parts.js";
import "../words/calendar.js";

export const section = { path: "calendar", title: () => t("Calendar"), page: calendarPage };

const dateOf = ({ day }) => new Date(day).toLocaleDateString(locale, { dateStyle: "full", timeZone: "UTC" });
const whoOf = ({ group }) => group ?? t("All schools");

async function calendarPage({ query }) {
  const days = await get("calendar", { offset: query.offset, limit: 25 });
  const kind = (each) => h(`span.badge.${each.kind === "closed" ? "warn" : "good"}`, word("day_kind", each.kind));
  const columns = [
    [t("Day"), (each) => named(dateOf(each), each.note)],
    [word("field", "kind"), kind, "tight"],
    [t("Schools"), whoOf],
    ["", (each) => (each.group || !isConfined()) && withdrawal(each), "number"],
  ];
  return [
    heading(
      t("Calendar"),
      t("Days that differ from the policy's calendar."),
      action(t("Declare a day"), declare, "primary"),
    ),
    card(null, [table(days.items, columns, { nothing: t("No day is declared.") }), pager(days)]),
  ];
}

function withdrawal(declared) {
  const run = () => send("DELETE", path`calendar/${declared.day}`, { query: { group: declared.group } });
  const text = [dateOf(declared), word("day_kind", declared.kind), whoOf(declared)].join(" · ");
  return action(t("Withdraw"), () => askFirst({ title: t("Withdraw"), text, run, done: t("Saved.") }));
}

async function declare() {
  const { boxes, chosen } = await groupBoxes(broker.session.groups);
  const kinds = ["closed", "open"].map((kind) => [kind, word("day_kind", kind)]);
  const body = [
    h("p", t("Closed schools are released from that day's events. A past day changes later baselines and payments.")),
    h(
      "div.fields",
      field("kind", select({}, kinds)),
      field("note", { maxlength: 200 }),
      field("first_day", { type: "date", required: true, value: isoDay(broker.now) }),
      field("last_day", { type: "date" }, t("Empty for one day.")),
    ),
    boxes && [!isConfined() && h("p", t("Tick groups, or none for all schools.")), boxes],
  ];
  async function submit({ kind, note, first_day, last_day, ...values }) {
    await send("POST", "calendar", { body: { kind, note, first_day, last_day: last_day || null, groups: chosen(values) } });
    return t("Saved.");
  }
  openDialog({ title: t("Declare a day"), body, label: t("Save"), submit });
}
