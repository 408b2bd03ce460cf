// Asks for the token.

import { broker, send } from "../api.js";
import { field } from "../dialog.js";
import { h } from "../dom.js";
import { t } from "../language.js";
import { problems } from "../parts.js";
import { refresh } from "../route.js";

let errors = null;

async function onsubmit(event) {
  event.preventDefault();
  try {
    broker.session = await send("POST", "session", { body: { token: event.target.elements.token.value } });
    errors = null;
  } catch (error) {
    errors = error.errors;
  }
  refresh();
}

export function logInPage() {
  const token = { type: "password", required: true, autofocus: true, autocomplete: "current-password" };
  return h(
    "form.card.log-in",
    { onsubmit },
    h("h1", t("Log in")),
    field("token", token, t("It is ops.token in broker.yaml.")),
    errors && problems(errors),
    h("button.primary", t("Log in")),
  );
}
