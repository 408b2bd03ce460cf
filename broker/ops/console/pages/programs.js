// Each programme's rules, its progress in the period, and the times at which the whole of it is out.

import { get } from "../api.js";
import { h } from "../dom.js";
import { minutesOf, number, periodName } from "../format.js";
import { optOutList, recordOptOut } from "../forms/opt-out.js";
import { programName, t, word } from "../language.js";
import { card, facts, heading, portfolioAction, tag } from "../parts.js";
import "../words/programs.js";

export const section = { path: "programs", title: () => t("Programmes"), page: programsPage };

async function programsPage() {
  const { items } = await get("programs");
  const opts = await Promise.all(items.map(({ program }) => get("opt-outs", { program, limit: 1000 })));
  return [
    heading(t("Programmes"), t("The rules come from the policy file.")),
    items.map((rules, index) => programCard(rules, opts[index].items)),
  ];
}

export function activations({ activations: count, required }) {
  const dots = Array.from({ length: Math.min(required ?? 0, 10) }, (_, index) => h(index < count ? "i.done" : "i"));
  return h("span.dots", dots, required ? t("{0} of {1} required", count, required) : number(count));
}

function programCard(rules, opts) {
  const { program, timezone: zone } = rules;
  const minutes = (duration) => duration && t("{0} minutes", number(minutesOf(duration)));
  const record = () => recordOptOut({ program }, programName(program), zone, rules.opt_outs_reach_utility);
  return card(
    [programName(program), tag(word("strategy", rules.strategy))],
    h(
      "div.columns.even.within",
      facts([
        [t("ID in the roster"), h("code", program)],
        [t("Activations this period"), [activations(rules.progress), h("div.note", periodName(program, rules.progress.period))]],
        [t("Today"), rules.closed_today_text?.text ?? t("Open for events")],
        [t("Event hours"), [rules.hours?.replace(" to ", "–"), zone].filter(Boolean).join(" · ")],
        rules.notice && [t("Notice"), minutes(rules.notice)],
        rules.longest_event && [t("Longest event"), minutes(rules.longest_event)],
        rules.hours_per_period && [t("Hours a period, each school"), number(rules.hours_per_period)],
        rules.plan_locked && [t("Plan lock"), t("Schools cannot leave the programme now")],
      ]),
      optOutList(opts, { program }, zone),
    ),
    portfolioAction(t("Opt the programme out"), record),
  );
}
