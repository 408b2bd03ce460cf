// Asks for a name and password, or a token.

import { broker, send } from "../api.js";
import { field } from "../dialog.js";
import { h } from "../dom.js";
import { t } from "../language.js";
import { problems } from "../parts.js";
import { refresh } from "../route.js";
import "../words/users.js";

let errors = null;

async function onsubmit(event) {
  event.preventDefault();
  const { user, password } = Object.fromEntries(new FormData(event.target));
  try {
    broker.session = await send("POST", "session", { body: user.trim() ? { name: user, password } : { token: password } });
    errors = null;
  } catch (error) {
    errors = error.errors;
  }
  refresh();
}

export function logInPage() {
  const password = { type: "password", required: true, autocomplete: "current-password" };
  return h(
    "form.card.log-in",
    { onsubmit },
    h("h1", t("Log in")),
    field("user", { autofocus: true, autocomplete: "username", autocapitalize: "none" }),
    field("password", password, t("Or leave the name empty, and give ops.token of broker.yaml.")),
    errors && problems(errors),
    h("button.primary", t("Log in")),
  );
}
