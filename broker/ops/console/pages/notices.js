// What schools and operators were told, what is waiting and what failed. In the demo it is the inbox.

import { get, isConfined, path, send } from "../api.js";
import { field, openDialog } from "../dialog.js";
import { h } from "../dom.js";
import { exactly } from "../format.js";
import { t, word } from "../language.js";
import { action, card, chips, empty, heading, link, note, notice, pager, search } from "../parts.js";
import "../words/notices.js";

export const section = { path: "notices", title: () => t("Notices"), page: noticesPage };

const TONES = { waiting: "warn", sending: "live", sent: "good", failed: "bad", dropped: "quiet" };

async function noticesPage({ query }) {
  const log = await get("notices", { ...query, limit: 25 });
  const all = Object.values(log.counts).reduce((sum, count) => sum + count, 0);
  const states = Object.entries(log.counts)
    .filter(([state, count]) => count || state === "failed" || state === query.state)
    .map(([state, count]) => [state, word("notice_state", state), count]);
  const testOperators = () => test(t("Each of the operators' channels gets a test: {0}", log.operators.join(", ")));
  const testSchool = () =>
    test(t("The school's addresses in the roster get a test."), field("site_id", { required: true }));
  return [
    heading(
      t("Notices"),
      t("What schools and operators were told."),
      log.operators.length > 0 && action(t("Test the operators' channels"), testOperators),
      log.email && action(t("Send a test mail"), testSchool, "primary"),
    ),
    h(
      "div",
      log.inbox && notice("warn", t("This is the built-in inbox. Mail is shown here, and is not sent.")),
      !log.email && notice("warn", t("Schools get no mail until notify.email is set.")),
      !log.operators.length &&
        !isConfined() &&
        notice("warn", t("Operators are told nothing until notify.operators is set.")),
    ),
    card(null, [
      h("div.toolbar", chips("state", [["", t("All"), all], ...states]), search()),
      noticeList(log.items),
      pager(log),
    ]),
  ];
}

export function noticeList(notices, zone) {
  return notices.length ? h("div", notices.map((each) => entry(each, zone))) : empty(t("No notices."));
}

function entry(each, zone) {
  const { error_text: error, site_id: school } = each;
  return h(
    "details.message.mail",
    { "data-key": each.id },
    h(
      "summary",
      h("time", exactly(each.created_at, zone)),
      h(`span.badge.${TONES[each.state]}`, word("notice_state", each.state)),
      note(each.recipient),
      h("b", each.subject),
      error.text && (each.state === "dropped" ? note(error.text) : h("span.fault", error.text)),
    ),
    h("pre", { tabindex: 0 }, each.body === null ? t("A log-in link is not shown.") : withLinks(each)),
    h(
      "p",
      note(t("Attempts: {0}", each.attempts)),
      " ",
      school && link(path`schools/${school}`, school),
    ),
  );
}

/** Only a link to this broker is live, so that a name which looks like an address stays text. */
function withLinks({ body }) {
  return body.split(/(https?:\/\/\S+)/).map((part) => {
    const ours = part.startsWith(`${location.origin}/`);
    return ours ? h("a", { href: part, target: "_blank", rel: "noopener" }, part) : part;
  });
}

function test(text, ...fields) {
  async function submit(body) {
    await send("POST", "notices/test", { body });
    return t("The test is queued. Its outcome shows in the list.");
  }
  openDialog({ title: t("Send a test"), body: [h("p", text), fields], label: t("Send"), submit });
}
