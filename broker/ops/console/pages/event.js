// One event, live: the target against the meters, and how each school stands.

import { get, isConfined, path, send } from "../api.js";
import { loadChart } from "../chart.js";
import { askFirst, download } from "../dialog.js";
import { h } from "../dom.js";
import { kw, money, number, percent, relative, span, tenths, time, values } from "../format.js";
import { findings, modifyEvent } from "../forms/event.js";
import { VOCABULARY, programName, t, word } from "../language.js";
import {
  action,
  amount,
  badge,
  button,
  card,
  chips,
  heading,
  meter,
  note,
  notice,
  pager,
  schoolLink,
  search,
  table,
  tag,
  tile,
  toneOf,
} from "../parts.js";
import { askedValues, isLive, kindOf, verdict } from "../verdict.js";
import "../words/forecast.js";

export async function eventPage({ id, query }) {
  const address = path`events/${id}`;
  const [event, schools, unsearched] = await Promise.all([
    get(address),
    get(`${address}/sites`, { ...query, limit: 25 }),
    query.q && get(`${address}/sites`, { limit: 1 }),
  ]);
  const all = (unsearched || schools).standings;
  const { plan, timezone: zone } = event;
  const counts = Object.entries(schools.standings).filter(([standing, count]) => count || standing === query.standing);
  const standings = counts.map(([standing, count]) => [standing, standingOf(event, standing), count]);
  return [
    heading(
      [programName(event.program) ?? event.event_id, badge("state", event.state), event.test && tag(t("Test"))],
      [span(event.start, event.end, zone), kindOf(event), event.event_id].join(" · "),
      isLive(event) && !isConfined() && actions(event, address),
      button(t("Download settlement"), () => download("settlements/download", { event_key: id })),
    ),
    event.refusal && notice("bad", event.refusal.reason_text.text),
    h("div", plan && !event.refusal && (isLive(event) || event.state === "over") && findings(plan)),
    h("div", isLive(event) && plan?.opt_in && !plan.shortfall_kw && risk(event.forecast)),
    h(
      "div",
      event.losses.map(({ text }) => notice("warn", h("b", t("Lost in translation")), " ", text)),
    ),
    tiles(event, all),
    card(t("Load of the dispatched schools"), [
      event.live &&
        h(
          "div.toolbar",
          t(
            "Live since {0}: {1} shed. Schools that report faster: {2}.",
            time(event.live.since, zone),
            kw(event.live.shed_kw),
            number(event.live.schools),
          ),
        ),
      loadChart(event.load, { zone, bands: [{ ...event, label: t("Event") }] }),
      all.unmeasured > 0 &&
        h(
          "div.toolbar",
          note(t("A school without readings is drawn at its baseline, and one without a baseline is left out.")),
        ),
    ]),
    card(t("Schools"), [
      h("div.toolbar", chips("standing", [["", t("All")], ...standings]), search()),
      table(schools.items, columns(event), { key: "site_id", nothing: t("No school matches.") }),
      pager(schools),
    ]),
  ];
}

/** A finished event is spoken of in the past. */
const standingOf = (event, code) => (!isLive(event) && VOCABULARY.past_standing[code] ? word("past_standing", code) : word("standing", code));

const risk = (forecast) => forecast?.warning && notice("warn", h("b", t("Forecast")), " ", forecast.warning.text);

function tiles(event, standings) {
  const { plan, totals } = event;
  const { tone, text } = verdict(event);
  const next =
    event.state === "coming" ? t("Starts {0}", relative(event.start)) : event.end && t("Ends {0}", relative(event.end));
  const ended = event.state === "over" && t("Ended {0}", relative(event.end));
  const answer =
    event.source === "utility" &&
    plan &&
    (event.answerable
      ? t("Answer to the utility: {0}", word("answer", plan.opt_in ? "optIn" : "optOut"))
      : t("The utility takes no answer."));
  const asked = Object.entries(standings)
    .filter(([standing]) => standing !== "left_out")
    .reverse();
  const whole = asked.reduce((sum, [, count]) => sum + count, 0);
  const counted = (some) =>
    some
      .filter((standing) => standings[standing])
      .map((standing) => `${standingOf(event, standing)} ${number(standings[standing])}`)
      .join(" · ");
  const committed = plan?.committed_kw != null && t("{0} committed by the schools", kw(plan.committed_kw));
  const delivery = [
    totals?.delivered_kwh != null && `${number(totals.delivered_kwh)} kWh`,
    totals?.coverage > 0 && `${t("Coverage")} ${percent(totals.coverage)}`,
  ].filter(Boolean);
  const payment = totals?.delivered_kwh != null && totals.payment != null && `${t("Payment")} ${money(totals.payment)}`;
  return h(
    "div.tiles",
    tile(
      isLive(event) ? t("Outlook") : t("Result"),
      text,
      [h("div", isLive(event) ? next : ended), answer],
      `${tone}.lead`,
    ),
    tile(
      word("meaning", event.meaning),
      [askedValues(event, ""), askedValues(event) !== "–" && h("small", ` ${event.unit}`)],
      isConfined() ? t("Your schools only") : committed,
    ),
    tile(t("Delivered, on average"), amount(totals?.delivered_kw, "kW"), [
      h("div", delivery.join(" · ") || (isLive(event) && t("No readings yet."))),
      payment,
    ]),
    tile(t("Schools in the event"), number(plan?.schools), [
      meter(
        asked.map(([standing, count]) => [toneOf(standing), count]),
        whole,
      ),
      h("div", counted(["taking_part", "short", "unmeasured", "waiting"])),
      h("div", counted(["dropped"])),
    ]),
  );
}

function columns(event) {
  const zone = event.timezone;
  const out = ({ standing }) => ["dropped", "released"].includes(standing);
  const answer = (school) =>
    school.answer
      ? [word("answer", school.fetched ? "fetched" : school.answer), " ", note(time(school.answered_at, zone))]
      : "–";
  return [
    [t("School"), schoolLink],
    [t("Standing"), ({ standing }) => h(`span.badge.${toneOf(standing)}`, standingOf(event, standing))],
    [t("Why"), (school) => why(school, event), "prose"],
    [t("Answer"), answer, "tight"],
    [
      event.meaning === "instruction" ? t("Signal") : t("Share"),
      (school) =>
        h(
          out(school) ? "s" : "span",
          values(school.values.slice(event.meaning === "instruction" ? 0 : -3), event.meaning, event.unit),
        ),
      "number",
    ],
    [t("Delivered (kWh)"), delivered, "number"],
  ];
}

function why({ reason, changes, standing, error }, event) {
  const zone = event.timezone;
  const trouble = {
    short: isLive(event)
      ? t("Delivers less than three quarters of its share")
      : t("Delivered less than three quarters of its share"),
    unmeasured: t("Too few readings, of the event or of earlier days"),
  };
  const text = error ? t("Answered with an error: {0}", error) : (trouble[standing] ?? word("reason", reason));
  if (changes.length < 2) return note(text);
  const step = (change) =>
    h(
      "li",
      h("time", time(change.at, zone)),
      " ",
      word("reason", change.reason),
      change.share_kw > 0 && ` · ${kw(change.share_kw)}`,
    );
  return h("details.history", h("summary", text), h("ol", changes.map(step)));
}

function delivered({ asked_kwh, delivered_kwh, standing }) {
  if (delivered_kwh == null) return asked_kwh ? note(t("unknown")) : "–";
  if (!asked_kwh) return tenths(delivered_kwh);
  const figures = h("span", tenths(delivered_kwh), note(` / ${tenths(asked_kwh)}`));
  return h("div.gauge", figures, meter([[toneOf(standing), delivered_kwh]], asked_kwh));
}

function actions(event, address) {
  const stop = (title, text, verb, done) =>
    action(
      title,
      () => askFirst({ title, text, done, danger: true, run: () => send("POST", `${address}/${verb}`) }),
      "caution",
    );
  if (event.source === "utility") {
    const text = event.answerable
      ? t("The utility is told that the broker opts out, and every school is released. This cannot be undone.")
      : t("Every school is released, but the utility takes no answer: tell it yourself. This cannot be undone.");
    return stop(t("Decline this event"), text, "decline", t("The event is declined."));
  }
  return [
    action(t("Modify"), () => modifyEvent(event)),
    stop(t("Cancel this event"), t("Every school is released."), "cancel", t("The event is cancelled.")),
  ];
}
