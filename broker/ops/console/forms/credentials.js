// An OpenADR 3 school's client secret: issuing, rotating and revoking it.

import { get, send } from "../api.js";
import { askFirst, openDialog } from "../dialog.js";
import { h } from "../dom.js";
import { relative } from "../format.js";
import { t } from "../language.js";
import { action, card, facts, notice } from "../parts.js";
import "../words/credentials.js";

/** Nothing for a school that takes no secret. */
export async function credentialsCard(school, schoolAddress) {
  if (!school.capabilities.uses_tokens || school.retired) return null;
  const address = `${schoolAddress}/credentials`;
  const { issued_at, rotating, listening } = await get(address);
  const run = () => send("POST", address, { query: { rotate: Boolean(issued_at) } }).then(show);
  const issue = (title, text) => action(title, () => askFirst({ title, text, done: t("Saved."), run }));
  const revoke = () =>
    askFirst({
      title: t("Revoke the secret"),
      text: t("The school is shut out at once, until it is given a new secret."),
      done: t("Saved."),
      danger: true,
      run: () => send("DELETE", address),
    });
  const status = issued_at ? t("Issued {0}", relative(issued_at)) : t("None, so the school cannot connect.");
  return card(
    t("OpenADR 3 log-in"),
    [
      !listening && notice("warn", t("downstream.openadr3 is not set, so this school cannot connect.")),
      facts([
        [t("Client ID"), school.ven_id],
        [t("Client secret"), status],
        rotating && [t("Earlier secret"), t("It works until the school first uses the new one.")],
      ]),
    ],
    issued_at
      ? [
          issue(t("Rotate the secret"), t("The present secret works until the school first uses the new one.")),
          action(t("Revoke the secret"), revoke, "caution"),
        ]
      : issue(t("Issue a secret"), t("The secret is shown only once.")),
  );
}

function show({ client_id, client_secret }) {
  const line = (label, value) => [h("p", label), h("pre", value)];
  openDialog({
    title: t("Client secret"),
    body: [
      h("p", t("Copy it now: it cannot be shown again.")),
      line(t("Client ID"), client_id),
      line(t("Client secret"), client_secret),
    ],
    label: t("I have copied it"),
    submit: () => t("Saved."),
  });
}
