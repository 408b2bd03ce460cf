// How far each school has come, from its credential to a drill.

import { get } from "../api.js";
import { h } from "../dom.js";
import { number } from "../format.js";
import { downloadOnboarding } from "../forms/onboarding.js";
import { t, word } from "../language.js";
import { action, card, chips, heading, note, pager, programFilter, schoolLink, search, table } from "../parts.js";
import "../words/onboarding.js";

// The list of schools leads here.
export const section = { path: "onboarding", title: () => t("Onboarding"), page: onboardingPage, shown: () => false };

async function onboardingPage({ query }) {
  const [list, programs] = await Promise.all([get("onboarding", { ...query, limit: 25 }), get("programs")]);
  const filters = [
    ["", t("All"), list.schools],
    ...Object.entries(list.lacking).map(([step, count]) => [step, word("lacking", step), count]),
    ["none", t("Ready"), list.complete],
  ];
  const columns = [
    [t("School"), schoolLink],
    [t("Progress"), steps],
    ["", (school) => action(t("Download"), () => downloadOnboarding(school)), "number"],
  ];
  return [
    heading(t("Onboarding"), t("Ready: {0} of {1} schools", number(list.complete), number(list.schools))),
    card(null, [
      h("div.toolbar", chips("lacking", filters), programFilter(programs.items), search()),
      table(list.items, columns, { key: "site_id", nothing: t("No school matches.") }),
      pager(list),
    ]),
    note(t("A baseline needs several school days of readings. It is checked each night, and after an import.")),
  ];
}

function steps(school) {
  const mark = ([step, done]) =>
    done ? h("span.badge.good", word("step", step)) : h("span.badge.warn", word("lacking", step));
  const applying = Object.entries(school.steps).filter(([, done]) => done !== null);
  return h("div.steps", applying.map(mark));
}
