// The user's own log-in: what it allows, and a new password.

import { broker, send } from "../api.js";
import { field, openDialog } from "../dialog.js";
import { h } from "../dom.js";
import { t, word } from "../language.js";
import "../words/users.js";

export const groupsOf = ({ groups }) => groups.join(" · ") || t("All schools");

export function openAccount() {
  const { session } = broker;
  const secret = (name, autocomplete) => field(name, { type: "password", required: true, autocomplete });
  const body = [
    h("p", `${word("role", session.role)} · ${groupsOf(session)}`),
    h("div.fields", secret("old_password", "current-password"), secret("password", "new-password")),
  ];
  async function submit(values) {
    broker.session = await send("PUT", "session/password", { body: values });
    return t("Saved.");
  }
  openDialog({ title: session.name, body, label: t("Change the password"), submit });
}
