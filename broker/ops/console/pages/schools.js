// The roster: search, filter and sort.

import { get } from "../api.js";
import { download } from "../dialog.js";
import { h } from "../dom.js";
import { kw, number, relative } from "../format.js";
import { exportReadings, importReadings } from "../forms/readings.js";
import { importRoster } from "../forms/roster.js";
import { editSchool } from "../forms/school.js";
import { programName, t, word } from "../language.js";
import {
  action,
  badge,
  button,
  card,
  chips,
  heading,
  note,
  pager,
  portfolioAction,
  programFilter,
  schoolLink,
  search,
  table,
} from "../parts.js";
import { go, setQuery } from "../route.js";
import "../words/schools.js";
import { schoolPage } from "./school.js";

export const section = { path: "schools", title: () => t("Schools"), page: schoolsPage, itemPage: schoolPage };

async function schoolsPage({ query }) {
  const [schools, programs] = await Promise.all([get("sites", { ...query, limit: 25 }), get("programs")]);
  const sorting = (label, sort) => {
    const current = (query.sort ?? "site_id") === sort;
    const arrow = current ? (query.descending ? " ↓" : " ↑") : "";
    const onclick = () => setQuery({ sort, descending: current && !query.descending ? true : null });
    return h("button.sort", { type: "button", "data-label": label, onclick }, label + arrow);
  };
  const links = ["online", "offline", "unregistered", "retired"].map((state) => [state, word("link", state)]);
  const columns = [
    [sorting(t("School"), "site_id"), schoolLink],
    [t("Connection"), (school) => badge("link", school.link)],
    [t("Last heard"), (school) => note(relative(school.seen_at))],
    [sorting(t("Programme"), "program"), (school) => programName(school.program)],
    [sorting(t("Group"), "group"), (school) => school.group || "–"],
    [sorting(t("Agreed capacity"), "capacity_kw"), (school) => kw(school.capacity_kw), "number"],
  ];
  return [
    heading(
      t("Schools"),
      t("Schools listed: {0}", number(schools.total)),
      button(t("Onboarding"), () => go("onboarding")),
      button(t("Export"), () => download("roster", { format: "xlsx" })),
      button(t("Export readings"), exportReadings),
      portfolioAction(t("Import readings"), importReadings),
      action(t("Add a school"), () => editSchool(null, programs.items)),
      action(t("Import a roster"), importRoster, "primary"),
    ),
    card(null, [
      h("div.toolbar", chips("link", [["", t("All")], ...links]), programFilter(programs.items), search()),
      table(schools.items, columns, { key: "site_id", nothing: t("No school matches.") }),
      pager(schools),
    ]),
  ];
}
