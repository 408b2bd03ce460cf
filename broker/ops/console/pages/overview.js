// The portfolio at a glance.

import { broker, get, path, withQuery } from "../api.js";
import { loadChart } from "../chart.js";
import { h } from "../dom.js";
import { firmNow, forecastCard, forecastTile } from "../forecast.js";
import { kw, longDay, number, relative, span } from "../format.js";
import { startEvent } from "../forms/event.js";
import { programName, t, word } from "../language.js";
import {
  badge,
  card,
  empty,
  heading,
  link,
  meter,
  note,
  notice,
  portfolioAction,
  table,
  tile,
  toneOf,
} from "../parts.js";
import { askedOf, isLive, kindOf, verdict } from "../verdict.js";
import { activations } from "./programs.js";
import "../words/overview.js";

export const section = { path: "", title: () => t("Overview"), page: overviewPage };

const LINKS = ["online", "offline", "unregistered"];

async function overviewPage({ query }) {
  const [overview, forecast] = await Promise.all([get("overview"), get("forecast")]);
  const { now, utility, programs, load, events, jobs_set_aside, policy_refusal } = overview;
  const doubted = await get("meters", { limit: 1 });
  const sum = (of) => programs.reduce((total, program) => total + of(program), 0);
  const schools = Object.fromEntries(LINKS.map((state) => [state, sum((program) => program.schools[state])]));
  const bands = events
    .filter((event) => (isLive(event) || event.state === "over") && event.plan?.opt_in)
    .map((event) => ({ ...event, label: programName(event.program) }));
  return [
    heading(t("Overview"), [longDay(now), ...broker.session.groups].join(" · "), portfolioAction(t("Start a drill"), startEvent)),
    policy_refusal &&
      notice("bad", h("b", t("The changed policy was refused, and the old one is still in force.")), " ", policy_refusal.text),
    jobs_set_aside > 0 && notice("bad", link("system", t("Jobs set aside: {0}", jobs_set_aside))),
    doubted.total > 0 && notice("warn", link("meters", t("Meters in doubt: {0}", doubted.total))),
    h(
      "div.tiles",
      nextEvent(events.find(isLive)),
      tile(
        t("Schools online"),
        [number(schools.online), h("small", ` / ${number(enrolled(schools))}`)],
        [linkMeter(schools), absentees(schools)],
      ),
      forecastTile(forecast, now),
      utility && utilityTile(utility),
    ),
    h(
      "div.columns",
      card(t("Today's load"), loadChart(load, { bands, leastHours: 9 })),
      card(
        t("Today and coming"),
        events.length ? h("ul.agenda", events.map(agendaItem)) : empty(t("No events today, and none announced.")),
        link("events", t("All events")),
      ),
    ),
    forecastCard(forecast, query.forecast),
    card(
      t("Programmes"),
      table(programs, [
        [t("Programme"), ({ program }) => link(withQuery("schools", { program }), programName(program))],
        [
          t("Schools online"),
          (each) =>
            h(
              "div.gauge",
              linkMeter(each.schools),
              `${number(each.schools.online)} / ${number(enrolled(each.schools))}`,
            ),
          "prose",
        ],
        [t("Firm this hour"), ({ program }) => kw(firmNow(forecast, program, now)), "number"],
        [t("Agreed capacity"), (each) => kw(each.capacity_kw), "number"],
        [t("Activations this period"), ({ progress }) => progress && activations(progress), "number"],
      ]),
    ),
  ];
}

const enrolled = (schools) => LINKS.reduce((total, state) => total + schools[state], 0);
const linkMeter = (schools) =>
  meter(
    LINKS.map((state) => [toneOf(state), schools[state]]),
    enrolled(schools),
  );

function utilityTile(utility) {
  const [trouble] = Object.values(utility.troubles);
  return tile(
    t("Utility link"),
    link("system", word("utility", utility.state)),
    trouble ? trouble.cause_text.text : t("Last heard: {0}", relative(utility.heard_at)),
    toneOf(utility.state),
  );
}

function absentees(schools) {
  const absent = LINKS.slice(1).filter((state) => schools[state]);
  if (!enrolled(schools)) return link("schools", t("Import a roster"));
  if (!absent.length) return t("All are online");
  return absent.map((state) => [
    link(`schools?link=${state}`, `${word("link", state)} ${number(schools[state])}`),
    " ",
  ]);
}

function nextEvent(event) {
  if (!event) return tile(t("Next event"), t("None"), t("Nothing is asked of the schools now."));
  const { tone, text } = verdict(event);
  const running = event.state === "running";
  const when = running ? event.end && t("Ends {0}", relative(event.end)) : t("Starts {0}", relative(event.start));
  const detail = [h("div", when), `${programName(event.program)} · ${askedOf(event)}`];
  return tile(
    running ? t("Event running") : t("Next event"),
    link(path`events/${event.event_key}`, text),
    detail,
    `${tone}.lead`,
  );
}

function agendaItem(event) {
  const { tone, text } = verdict(event);
  return h(
    "li",
    { "data-key": event.event_key },
    link(
      path`events/${event.event_key}`,
      h("div", h("b", programName(event.program) ?? event.event_id), note(kindOf(event)), badge("state", event.state)),
      note(`${span(event.start, event.end, event.timezone)} · ${askedOf(event)}`),
      h(`span.verdict.${tone}`, text),
    ),
  );
}
