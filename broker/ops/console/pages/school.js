// One school: its readings, budget, events, opt-outs and raw messages.

import { broker, get, path, send } from "../api.js";
import { loadChart } from "../chart.js";
import { askFirst, download } from "../dialog.js";
import { h } from "../dom.js";
import { day, money, number, percent, periodName, relative, tenths, time } from "../format.js";
import { statementsCard } from "../forms/books.js";
import { credentialsCard } from "../forms/credentials.js";
import { downloadOnboarding } from "../forms/onboarding.js";
import { optOutList, recordOptOut } from "../forms/opt-out.js";
import { editSchool } from "../forms/school.js";
import { programName, t, word } from "../language.js";
import {
  action,
  amount,
  badge,
  button,
  card,
  facts,
  heading,
  link,
  messages,
  meter,
  notice,
  pager,
  table,
  tag,
  tile,
  toneOf,
} from "../parts.js";
import { setQuery } from "../route.js";
import { noticeList } from "./notices.js";

export async function schoolPage({ id, query }) {
  const address = path`sites/${id}`;
  const [school, readings, events, opts, notices, journal] = await Promise.all([
    get(address),
    get(`${address}/readings`, { day: query.day }),
    get(`${address}/events`, { offset: query.offset, limit: 10 }),
    get("opt-outs", { site_id: id, limit: 1000 }),
    get("notices", { site_id: id, limit: 5 }),
    get(`${address}/messages`),
  ]);
  const { budget, timezone: zone } = school;
  const onchange = ({ target }) => target.validity.valid && setQuery({ day: target.value });
  const edit = async () => editSchool(school, (await get("programs")).items);
  const letters = school.waiting.filter((slot) => slot === "re-register" || slot === "unregister");
  return [
    heading(
      school.name,
      [school.site_id, programName(school.program), school.group].filter(Boolean).join(" · "),
      action(t("Edit"), edit),
      !school.retired && action(t("Onboarding download"), () => downloadOnboarding(school)),
      retirement(school, address),
    ),
    h(
      "div",
      letters.map((slot) => notice("warn", word("letter", slot))),
      school.silence && notice("warn", silence(school.silence)),
    ),
    h(
      "div.tiles",
      tile(
        t("Connection"),
        word("link", school.link),
        school.capabilities.automated ? t("Last heard: {0}", relative(school.seen_at)) : word("profile", "manual"),
        toneOf(school.link),
      ),
      tile(t("Agreed capacity"), amount(school.capacity_kw, "kW"), programName(school.program)),
      tile(
        t("Hours used this period"),
        [number(budget?.hours_used), budget?.hours_allowed && h("small", ` / ${number(budget.hours_allowed)}`)],
        budget && [budget.hours_allowed && meter([["live", budget.hours_used]], budget.hours_allowed), periodName(school.program, budget.period)],
      ),
      tile(t("Reliability"), percent(school.reliability), t("of a share is expected to be delivered")),
    ),
    card(
      t("Readings"),
      loadChart(readings.load, { zone, leastHours: 9 }),
      link(path`meters/${id}?day=${readings.day}`, t("Meter health")),
      h("input", {
        type: "date",
        min: "2000-01-01",
        max: "2199-12-31",
        value: readings.day,
        "aria-label": t("Day"),
        onchange,
      }),
    ),
    card(
      t("Events"),
      [table(events.items, eventColumns(zone), { key: "event_key", nothing: t("No events.") }), pager(events)],
      button(t("Download settlement"), () => download("settlements/download", { site_id: id })),
    ),
    await statementsCard(id),
    h(
      "div.columns.even",
      card(
        t("Opt-outs"),
        optOutList(opts.items, { site_id: id }, zone),
        action(t("Record an opt-out"), () => recordOptOut({ site_id: id }, school.name, zone)),
      ),
      card(
        t("Registration"),
        particulars(school),
        school.registration && school.capabilities.registers && registration(address),
      ),
    ),
    await credentialsCard(school, address),
    h(
      "div.columns.even",
      card(t("Contact"), contact(school)),
      card(t("Notices"), noticeList(notices.items, zone)),
    ),
    card(t("Latest messages"), messages(journal, zone)),
  ];
}

const silence = ({ last_reading_at, asked_at }) =>
  t(
    "The school sends no readings (latest: {0}). It was asked for them again {1}.",
    relative(last_reading_at),
    relative(asked_at),
  );

/** A school cannot have taken part in an event that is still to come. */
const outcomeBadge = ({ outcome, start }) =>
  outcome === "took_part" && Date.parse(start) > broker.now ? badge("standing", "taking_part") : badge("outcome", outcome);

const eventColumns = (zone) => [
  [t("When"), (event) => link(path`events/${event.event_key}`, `${day(event.start, zone)} ${time(event.start, zone)}`)],
  [t("Outcome"), (event) => [outcomeBadge(event), " ", event.test && tag(t("Test"))]],
  [t("Hours"), (event) => number(event.hours, 2), "number"],
  [t("Asked (kWh)"), (event) => tenths(event.asked_kwh), "number"],
  [t("Delivered (kWh)"), (event) => tenths(event.delivered_kwh ?? (event.hours ? "unknown" : null)), "number"],
  [t("Payment"), (event) => money(event.payment), "number"],
];

function contact(school) {
  const given = ["contact", "phone", "email"].filter((name) => school[name]);
  return facts([
    ...given.map((name) => [word("field", name), school[name]]),
    !school.email && [word("field", "email"), t("None, so the school gets no notices.")],
    [word("field", "language"), word("language", school.language || "default")],
  ]);
}

function particulars({ registration: held, ...school }) {
  const list = (name, items) => items.length > 0 && [word("field", name), items.map((item) => h("div", item))];
  return facts([
    [word("field", "ven_id"), school.ven_id],
    ["registrationID", held?.id],
    held && [t("Transport"), [held.profile, word("mode", held.mode), held.address].filter(Boolean).join(" · ")],
    held?.report_only && [t("Standing"), word("reason", "report_only")],
    school.signals === "simple" && [word("field", "signals"), word("signals", school.signals)],
    list("fingerprint", school.fingerprints),
    list("xmpp_address", school.xmpp_addresses),
    list("meter_id", school.meter_ids),
    list("excluded_dates", school.excluded_dates),
  ]);
}

function registration(address) {
  const ask = (title, text, verb) => {
    const run = () => send("POST", `${address}/${verb}`);
    return action(title, () =>
      askFirst({ title, text, run, done: t("The school will be told when it is next reached.") }),
    );
  };
  return [
    ask(t("Ask to re-register"), t("The school keeps its identity, events and readings."), "re-register"),
    ask(t("Cancel registration"), t("The school gets no events until it registers again."), "unregister"),
  ];
}

function retirement(school, address) {
  const title = school.retired ? t("Bring back") : t("Retire");
  const question = school.retired
    ? { text: t("The school may register again."), run: () => send("PATCH", address, { body: { retired: false } }) }
    : {
        text: t("The school is shut out at once. Its readings and settlements stay."),
        run: () => send("DELETE", address),
        danger: true,
      };
  return action(title, () => askFirst({ title, done: t("Saved."), ...question }), school.retired ? "" : "caution");
}
