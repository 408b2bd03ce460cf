// Closing a period, what it then pays, and its statements.

import { get, isConfined, send, withQuery } from "../api.js";
import { download, field, openDialog } from "../dialog.js";
import { h } from "../dom.js";
import { day, money, number, periodName } from "../format.js";
import { programName, t } from "../language.js";
import { button, card, facts, notice, portfolioAction, table } from "../parts.js";
import "../words/books.js";

export const inCurrency = (value, currency) => [
  money(value),
  typeof value === "number" && currency && h("small", ` ${currency}`),
];

const printLink = (label, address, query) =>
  h("a", { href: withQuery(`api/v1/statements/${address}`, query), target: "_blank" }, label);

/** Links to a school's statement, as a page and as a workbook. */
export const statementLinks = (query) => [
  printLink(t("Print"), "school", query),
  "\u00a0·\u00a0",
  h("a", { href: withQuery("api/v1/statements/school", { ...query, format: "xlsx" }) }, "Excel"),
];

const sums = ({ totals, currency }) => [
  [t("Statements"), number(totals.statements)],
  [t("This period's events"), money(totals.events_amount)],
  [t("Adjustments to earlier periods"), money(totals.adjustments_amount)],
  [t("Total to pay"), h("b", inCurrency(totals.total, currency))],
];

export function closePeriod(chosen, { ended, pays }) {
  const ask = (dry_run) => send("POST", "periods/close", { body: { ...chosen, early: !ended, dry_run } });
  async function preview() {
    const result = await ask(true);
    const { unknown } = result.totals;
    const view = [
      result.refusals.map(({ text }) => notice("bad", text)),
      !pays && notice("warn", t("Set rate_per_kwh in the policy to work out payments.")),
      unknown > 0 &&
        notice("warn", t("Results unknown: {0}. If their readings come, they are paid as adjustments.", unknown)),
      facts(sums(result)),
    ];
    return { view, ready: !result.refusals.length };
  }
  openDialog({
    title: t("Close {0} of {1}", periodName(chosen.program, chosen.period), programName(chosen.program)),
    body: [
      h("p", t("Its figures will never change again, and this cannot be undone.")),
      !ended && notice("warn", t("The period has not ended. Its later events will be paid as adjustments.")),
    ],
    label: t("Close the period"),
    danger: true,
    preview,
    submit: () => ask(false).then(() => t("The period is closed.")),
  });
}

function correctRate(chosen, books, suggested) {
  const ask = ({ rate_per_kwh }, dry_run) =>
    send("POST", "periods/reprice", { body: { ...chosen, rate_per_kwh: Number(rate_per_kwh), dry_run } });
  async function preview(values) {
    const { later } = await ask(values, true);
    const owed = inCurrency(later.open_amount, books.currency);
    return { view: facts([[t("To be paid with the next period"), owed]]), ready: true };
  }
  openDialog({
    title: t("Correct the rate"),
    body: [
      h("p", t("The closed figures stay. The difference is paid as adjustments.")),
      h("div.fields", field("rate_per_kwh", { type: "number", min: 0, step: "any", required: true, value: suggested })),
    ],
    label: t("Correct the rate"),
    preview,
    submit: (values) => ask(values, false).then(() => t("The rate is corrected.")),
  });
}

export function booksCard(chosen, books, policyRate) {
  const { later, corrected_rate_per_kwh: corrected, policy_rate_difference: difference } = books;
  const hasStatements = books.totals.statements > 0;
  const atPolicyRate = t("At the policy's rate of {0}, it would change by", number(policyRate, 6));
  return card(
    t("Closed on {0}", day(books.closed_at)),
    facts([
      ...sums(books),
      corrected != null && [t("Corrected rate"), number(corrected, 6)],
      later.paid_amount !== 0 && [t("Adjustments since, already paid"), money(later.paid_amount)],
      later.open_count > 0 && [t("To be paid with the next period"), money(later.open_amount)],
      difference != null && [atPolicyRate, t("{0}, if you correct the rate", money(difference))],
    ]),
    hasStatements && printLink(t("Print the summary"), "summary", chosen),
    hasStatements &&
      button(t("Download the summary"), () => download("statements/summary", { ...chosen, format: "xlsx" })),
    hasStatements && !isConfined() && button(t("Download the payments"), () => download("statements/payments", chosen)),
    portfolioAction(t("Correct the rate"), () => correctRate(chosen, books, policyRate)),
  );
}

/** One school's statements, if it has any. */
export async function statementsCard(site_id) {
  const { items } = await get("statements", { site_id, limit: 1000 });
  const columns = [
    [t("Period"), ({ program, period }) => periodName(program, period)],
    [t("Programme"), ({ program }) => programName(program)],
    [t("Total to pay"), ({ total, currency }) => inCurrency(total, currency), "number"],
    [t("Statement"), ({ program, period }) => statementLinks({ site_id, program, period })],
  ];
  return items.length > 0 && card(t("Statements"), table(items, columns, { key: "reference" }));
}
