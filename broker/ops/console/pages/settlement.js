// What each school delivered in a period, and what it is owed.

import { get } from "../api.js";
import { download, field, openDialog } from "../dialog.js";
import { h } from "../dom.js";
import { money, number, percent } from "../format.js";
import { t, word } from "../language.js";
import {
  amount,
  button,
  card,
  filter,
  heading,
  notice,
  pager,
  programOptions,
  schoolLink,
  search,
  select,
  table,
  tile,
} from "../parts.js";
import "../words/settlement.js";

export const section = { path: "settlement", title: () => t("Settlement"), page: settlementPage };

async function settlementPage({ query }) {
  const programs = (await get("programs")).items;
  const rules = programs.find(({ program }) => program === query.program) ?? programs[0];
  const chosen = { program: rules.program, period: query.period ?? rules.periods[0] };
  const statement = await get("settlements", { ...query, ...chosen, limit: 25 });
  const whole = statement.portfolio;
  const pays = rules.rate_per_kwh != null;
  const optOuts = (line) =>
    line.late_opt_outs ? t("{0} ({1} late)", line.opt_outs, line.late_opt_outs) : number(line.opt_outs);
  const columns = [
    [t("School"), schoolLink],
    [t("Events"), (line) => number(line.events), "number"],
    [t("Hours"), (line) => number(line.hours, 2), "number"],
    [t("Opt-outs"), optOuts, "number"],
    [t("Coverage"), (line) => percent(line.coverage), "number"],
    rules.strategy === "split" && [t("Asked (kWh)"), (line) => number(line.asked_kwh), "number"],
    [t("Delivered (kWh)"), (line) => number(line.delivered_kwh), "number"],
    pays && [t("Payment"), (line) => h("b", money(line.payment)), "number"],
  ];
  return [
    heading(
      t("Settlement"),
      t("Baseline less metered load. Drills are left out."),
      filter("program", t("Programme"), programOptions(programs), chosen.program, { period: null }),
      filter(
        "period",
        t("Period"),
        rules.periods.map((period) => [period, period]),
        chosen.period,
      ),
      button(t("Download settlement"), () => chooseFile(chosen), "primary"),
    ),
    !statement.final && notice("warn", t("An event is still running, so these figures will change.")),
    h(
      "div.tiles",
      tile(
        t("Owed to schools"),
        money(whole?.payment),
        pays
          ? t("at {0} per kWh", number(rules.rate_per_kwh, 4))
          : t("Set rate_per_kwh in the policy to work out payments."),
      ),
      tile(
        t("Delivered"),
        amount(whole?.delivered_kwh, "kWh"),
        whole?.asked_kwh != null && t("of {0} kWh asked", number(whole.asked_kwh)),
      ),
      tile(t("Events"), number(whole?.events ?? 0), whole && `${t("Opt-outs")} ${optOuts(whole)}`),
      tile(
        t("Coverage"),
        percent(whole?.coverage),
        whole?.unknown > 0 ? t("Results unknown: {0}", whole.unknown) : t("of the time served has readings"),
      ),
    ),
    card(t("Schools"), [table(statement.items, columns, { key: "site_id" }), pager(statement)], search()),
  ];
}

function chooseFile(chosen) {
  const lines = ["period", "event"].map((by) => [by, word("by", by)]);
  const formats = [
    ["xlsx", "Excel (xlsx)"],
    ["csv", "CSV"],
    ["json", "JSON"],
  ];
  openDialog({
    title: t("Download settlement"),
    body: h("div.fields", field("by", select({}, lines)), field("format", select({}, formats))),
    label: t("Download"),
    submit: (values) => download("settlements/download", { ...chosen, ...values }),
  });
}
