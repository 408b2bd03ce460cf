// Every event, latest first.

import { get, path } from "../api.js";
import { h } from "../dom.js";
import { kw, number, span } from "../format.js";
import { startEvent } from "../forms/event.js";
import { programName, t, word } from "../language.js";
import { badge, card, chips, heading, link, named, pager, portfolioAction, programFilter, table } from "../parts.js";
import { askedOf, kindOf, verdict } from "../verdict.js";
import "../words/events.js";
import { eventPage } from "./event.js";

export const section = { path: "events", title: () => t("Events"), page: eventsPage, itemPage: eventPage };

async function eventsPage({ query }) {
  const [events, programs] = await Promise.all([get("events", { ...query, limit: 25 }), get("programs")]);
  const when = (event) => link(path`events/${event.event_key}`, span(event.start, event.end, event.timezone));
  const result = ({ tone, text }) => h(`span.verdict.${tone}`, text);
  const states = ["coming", "running", "over"].map((state) => [state, word("state", state)]);
  const columns = [
    [t("When"), (event) => named(when(event), event.event_id)],
    [t("Programme"), (event) => named(programName(event.program) ?? "–", kindOf(event))],
    [t("State"), (event) => badge("state", event.state)],
    [t("Outlook or result"), (event) => result(verdict(event)), "prose"],
    [t("Schools"), (event) => number(event.plan?.schools), "number"],
    [t("Asked"), askedOf, "number"],
    [t("Delivered"), (event) => kw(event.totals?.delivered_kw), "number"],
  ];
  return [
    heading(t("Events"), t("From the utility, and your own."), portfolioAction(t("Start a drill"), startEvent, "primary")),
    card(null, [
      h("div.toolbar", chips("state", [["", t("All")], ...states]), programFilter(programs.items)),
      table(events.items, columns, { key: "event_key", nothing: t("No events.") }),
      pager(events),
    ]),
  ];
}
