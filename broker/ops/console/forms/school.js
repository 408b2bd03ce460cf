// Adds or edits a school.

import { broker, isConfined, path, send } from "../api.js";
import { checkbox, field, openDialog } from "../dialog.js";
import { h } from "../dom.js";
import { programName, t, word } from "../language.js";
import { select } from "../parts.js";
import { go } from "../route.js";

export function editSchool(school, programs) {
  const before = {
    ...school,
    fingerprint: school?.fingerprints.join(" "),
    xmpp_address: school?.xmpp_addresses.join(" "),
    excluded_dates: school?.excluded_dates.join(" "),
    meter_id: school?.meter_ids.join(" "),
  };
  const text = (name, attributes, hint) => field(name, { value: before[name], ...attributes }, hint);
  const choice = (name, options, label = (option) => option) =>
    field(
      name,
      select(
        {},
        options.map((option) => [option, label(option)]),
        before[name],
      ),
    );
  const programIds = new Set([...programs.map(({ program }) => program), school?.program].filter(Boolean));
  const locked = programs.some(({ program, plan_locked }) => plan_locked && program === school?.program);

  async function submit({ override_plan_lock, ...fields }) {
    if (school) {
      // Only what was edited, so that a colleague's change to another field stands.
      const body = Object.fromEntries(Object.entries(fields).filter(([name, value]) => value !== String(before[name])));
      await send("PATCH", path`sites/${school.site_id}`, { body, query: { override_plan_lock } });
    } else {
      go(path`schools/${(await send("POST", "sites", { body: fields })).site_id}`);
    }
    return t("Saved.");
  }

  const body = [
    h(
      "div.fields",
      text("site_id", { required: true, disabled: Boolean(school) }),
      text("name", { required: true }),
      text("ven_id", {}, t("A manual school needs none.")),
      choice("program", [...programIds], programName),
      text("capacity_kw", { required: true, inputmode: "decimal" }),
      isConfined() ? choice("group", broker.session.groups) : text("group"),
      text("fingerprint", {}, t("Two during a rotation, with a space between.")),
      text("excluded_dates", {}, t("Such as 2027-05-29 or 116/5/29, with spaces between.")),
      text("contact"),
      text("phone", { type: "tel" }),
      text("email", { inputmode: "email" }, t("Notices go here. Separate several with commas.")),
      choice("language", ["", "zh-TW", "en"], (code) => word("language", code || "default")),
      text("meter_id"),
    ),
    h(
      "details",
      h("summary", t("Connection settings")),
      h(
        "div.fields",
        choice("profile", ["2.0b", "2.0a", "3.1", "3.0.1", "manual"], (code) =>
          code === "manual" ? word("profile", code) : code,
        ),
        choice("signatures", ["default", "optional", "required"], (code) => word("signatures", code)),
        choice("signals", ["as_sent", "simple"], (code) => word("signals", code)),
        text("push_url"),
        text("xmpp_address"),
      ),
    ),
    locked && checkbox("override_plan_lock", t("Allow a change of programme during its season")),
  ];
  openDialog({ title: school ? t("Edit") : t("Add a school"), body, label: t("Save"), submit });
}
