// The utility link, jobs that keep failing, refused connections, certificates, and the audit trail.

import { broker, get, isConfined, path, send } from "../api.js";
import { askFirst } from "../dialog.js";
import { h } from "../dom.js";
import { exactly, periodName, relative } from "../format.js";
import { programName, t, word } from "../language.js";
import { action, badge, card, facts, heading, messages, named, note, notice, pager, schoolLink, table, verbatim } from "../parts.js";
import { setQuery } from "../route.js";
import "../words/system.js";

export const section = { path: "system", title: () => t("System"), page: systemPage, shown: () => !isConfined() };

async function systemPage({ query }) {
  const [utility, journal, jobs, refusals, certificates, audit] = await Promise.all([
    get("utility"),
    get("utility/messages"),
    get("jobs"),
    get("refusals", { offset: query.refused, limit: 10 }),
    get("certificates", { limit: 5 }),
    get("audit", { offset: query.offset, limit: 15 }),
  ]);
  const trouble = ({ at, cause_text }) => notice("bad", h("time", exactly(at)), " ", cause_text.text);
  const jobColumns = [
    [t("Job"), (job) => named(word("job", job.kind), job.subject)],
    [t("Error"), (job) => named(job.error_text.text, t("Attempts: {0}", job.attempts)), "prose"],
    ["", retry, "number"],
  ];
  const auditColumns = [
    [t("Time"), (entry) => h("time", exactly(entry.at)), "tight"],
    [t("Change"), (entry) => word("action", entry.action), "tight"],
    [t("Subject"), subjectOf],
    [t("Details"), (entry) => entry.detail_text.text && note(entry.detail_text.text), "prose"],
    [t("From"), (entry) => named(entry.user, `${word("via", entry.via)} ${entry.address}`), "tight"],
  ];
  return [
    heading(t("System"), t("The utility link, background jobs and every change made.")),
    h("div", Object.values(utility.troubles).map(trouble)),
    h(
      "div.columns.even",
      card(
        [t("Utility link"), badge("utility", utility.state)],
        facts([
          [t("Last heard"), relative(utility.heard_at)],
          ["vtnID", utility.vtn_id],
          ["venID", utility.ven_id],
          ["registrationID", utility.registration_id],
        ]),
        utility.state !== "none" && membership(utility),
      ),
      card(t("Jobs set aside"), table(jobs.items, jobColumns, { key: "name", nothing: t("No job is failing.") })),
    ),
    refusalsCard(refusals),
    certificates.total > 0 && certificatesCard(certificates),
    card(t("Audit trail"), [table(audit.items, auditColumns, { nothing: t("No changes yet.") }), pager(audit)]),
    card(t("Latest messages with the utility"), messages(journal)),
  ];
}

function subjectOf({ action: change, subject }) {
  const program = Object.keys(broker.session.program_names).find((id) => `${subject} `.startsWith(`${id} `));
  if (program && change.startsWith("period.")) {
    return `${programName(program)} ${periodName(program, subject.slice(program.length + 1))}`;
  }
  return program === subject && change.startsWith("opt_out.") ? programName(program) : subject && h("code", subject);
}

function refusalsCard(refusals) {
  const sender = (row) => (row.site_id ? schoolLink(row) : row.fingerprint && h("code", row.fingerprint));
  const columns = [
    [t("Time"), (row) => h("time", exactly(row.at)), "tight"],
    [t("Cause"), (row) => [word("refusal", row.cause), verbatim(row.detail)], "prose"],
    [t("Certificate"), sender, "prose"],
    [t("From"), (row) => named(row.address, word("face", row.face)), "tight"],
    [t("Times"), (row) => row.count, "number"],
  ];
  return card(t("Refused connections and unread messages"), [
    table(refusals.items, columns, { nothing: t("Nobody was refused in the last 30 days.") }),
    pager(refusals, (to) => setQuery({ refused: to || null })),
  ]);
}

function certificatesCard(certificates) {
  const columns = [
    [t("School"), schoolLink],
    [t("Certificate"), (row) => h("code", row.fingerprint), "prose"],
    [t("Expires"), (row) => h("time", exactly(row.expires_at)), "tight"],
  ];
  return card(t("Schools' certificates that expire first"), table(certificates.items, columns));
}

function retry(job) {
  const run = () => send("POST", path`jobs/${job.name}/retry`);
  return action(t("Retry"), () => askFirst({ title: t("Retry"), text: `${word("job", job.kind)} ${job.subject}`, run, done: t("The job is queued.") }));
}

function membership({ left_at: left }) {
  const title = left ? t("Rejoin the utility") : t("Leave the utility");
  const text = left
    ? t("The broker registers with the utility again.")
    : t("The broker cancels its registration. It gets no events and sends no reports until you rejoin.");
  const run = () => send("POST", left ? "utility/rejoin" : "utility/leave");
  return action(
    title,
    () => askFirst({ title, text, run, done: t("Saved."), danger: !left }),
    left ? "primary" : "caution",
  );
}
