// What each school delivered in a period, and what it is owed.

import { get } from "../api.js";
import { download, field, openDialog } from "../dialog.js";
import { h } from "../dom.js";
import { money, number, percent, periodName, tenths } from "../format.js";
import { booksCard, closePeriod, inCurrency, statementLinks } from "../forms/books.js";
import { t, word } from "../language.js";
import {
  amount,
  button,
  card,
  filter,
  heading,
  notice,
  pager,
  portfolioAction,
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
  const [statement, closed] = await Promise.all([
    get("settlements", { ...query, ...chosen, limit: 25 }),
    get("periods", { program: chosen.program, limit: 1000 }),
  ]);
  const books = closed.items.some(({ period }) => period === chosen.period) && (await get("periods/books", chosen));
  const whole = statement.portfolio;
  const { rate_per_kwh: rate, currency } = books || rules;
  const pays = rate != null;
  const ended = chosen.period !== rules.progress.period;
  const optOuts = (line) =>
    line.late_opt_outs ? t("{0} ({1} late)", line.opt_outs, line.late_opt_outs) : number(line.opt_outs);
  const columns = [
    [t("School"), schoolLink],
    [t("Events"), (line) => number(line.events), "number"],
    [t("Hours"), (line) => number(line.hours, 2), "number"],
    [t("Opt-outs"), optOuts, "number"],
    [t("Coverage"), (line) => percent(line.coverage), "number"],
    rules.strategy === "split" && [t("Asked (kWh)"), (line) => tenths(line.asked_kwh), "number"],
    [t("Baseline (kWh)"), (line) => tenths(line.baseline_kwh), "number"],
    [t("Metered (kWh)"), (line) => tenths(line.metered_kwh), "number"],
    [t("Delivered (kWh)"), (line) => tenths(line.delivered_kwh), "number"],
    pays && [t("Payment"), (line) => h("b", money(line.payment)), "number"],
    whole?.adjustment != null && [t("Later adjustment"), (line) => money(line.adjustment), "number"],
    books && [t("Statement"), ({ site_id, events }) => events > 0 && statementLinks({ ...chosen, site_id })],
  ];
  return [
    heading(
      t("Settlement"),
      t("Baseline less metered load. Drills are left out."),
      filter("program", t("Programme"), programOptions(programs), chosen.program, { period: null }),
      filter(
        "period",
        t("Period"),
        rules.periods.map((period) => [period, periodName(chosen.program, period)]),
        chosen.period,
      ),
      !books && portfolioAction(t("Close the period"), () => closePeriod(chosen, { ended, pays })),
      button(t("Download settlement"), () => chooseFile(chosen), "primary"),
    ),
    !statement.final && notice("warn", t("An event is still running, so these figures will change.")),
    h(
      "div.tiles",
      tile(
        t("Owed to schools"),
        inCurrency(whole?.payment, currency),
        pays
          ? t("at {0} per kWh", number(rate, 4))
          : t("Set rate_per_kwh in the policy to work out payments."),
      ),
      tile(
        t("Delivered"),
        amount(whole?.delivered_kwh, "kWh"),
        whole?.asked_kwh != null && t("of {0} kWh asked of the schools", number(whole.asked_kwh)),
      ),
      tile(t("Events"), number(whole?.events ?? 0), whole && `${t("Opt-outs")} ${optOuts(whole)}`),
      tile(
        t("Coverage"),
        percent(whole?.coverage),
        whole?.unknown > 0 ? t("Results unknown: {0}", whole.unknown) : t("of the time served has readings"),
      ),
    ),
    books && booksCard(chosen, books, rules.rate_per_kwh),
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
