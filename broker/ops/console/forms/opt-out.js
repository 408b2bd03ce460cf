// Lists, records and withdraws the opt-outs of a school or of a programme. The subject is {site_id} or {program}.

import { broker, isConfined, path, send } from "../api.js";
import { askFirst, field, openDialog } from "../dialog.js";
import { h } from "../dom.js";
import { isoDay, span } from "../format.js";
import { t, word } from "../language.js";
import { action, note, table } from "../parts.js";
import "../words/opt-outs.js";

export function optOutList(opts, subject, zone) {
  const when = (opt) => span(opt.start, opt.end, zone);
  const withdraw = (opt) => {
    const run = () => send("DELETE", path`opt-outs/${opt.opt_id}`, { query: subject });
    const ask = () => askFirst({ title: t("Withdraw"), text: when(opt), run, done: t("Saved.") });
    const sources = subject.program ? [!isConfined() && "program"] : ["operator", "school_page"];
    const own = sources.includes(opt.source);
    return own && action(t("Withdraw"), ask);
  };
  const columns = [
    [t("When"), (opt) => [when(opt), " ", opt.opt_in && h("span.badge.good", word("standing", "taking_part"))]],
    [t("From"), (opt) => note(word("opt_source", opt.source))],
    ["", withdraw, "number"],
  ];
  return table(opts, columns, { nothing: t("No opt-outs ahead.") });
}

export function recordOptOut(subject, name, zone, utilityIsTold) {
  const ofProgram = utilityIsTold
    ? t("No school of {0} is dispatched then, and the utility is told.", name)
    : t("No school of {0} is dispatched then. OpenADR 3 cannot tell the utility: tell it yourself.", name);
  const today = isoDay(broker.now, zone);
  const body = [
    h("p", subject.program ? ofProgram : t("{0} is not dispatched then.", name)),
    h(
      "div.fields",
      field("first_day", { type: "date", required: true, min: today, value: today }),
      field("last_day", { type: "date", min: today }, t("Empty for one day.")),
      field("from_time", { type: "time" }, t("Empty for the whole day.")),
      field("to_time", { type: "time" }, zone),
    ),
  ];
  async function submit(values) {
    const given = Object.fromEntries(Object.entries(values).filter(([, value]) => value));
    await send("POST", "opt-outs", { query: subject, body: given });
    return t("Saved.");
  }
  openDialog({ title: t("Record an opt-out"), body, label: t("Save"), submit });
}
