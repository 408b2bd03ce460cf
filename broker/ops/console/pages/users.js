// The people who may log in, as an admin keeps them.

import { broker, get, isAdmin, isConfined, path, send } from "../api.js";
import { askFirst, field, openDialog } from "../dialog.js";
import { h } from "../dom.js";
import { groupsOf } from "../forms/account.js";
import { groupBoxes } from "../forms/groups.js";
import { t, word } from "../language.js";
import { button, card, heading, named, pager, select, table } from "../parts.js";
import "../words/users.js";

export const section = { path: "users", title: () => t("Users"), page: usersPage, shown: isAdmin };

const ROLES = ["viewer", "operator", "admin"];

async function usersPage({ query }) {
  const users = await get("users", { offset: query.offset });
  const columns = [
    [word("field", "user"), (user) => named(user.name, word("role", user.role))],
    [t("Schools"), groupsOf],
    ["", (user) => user.name !== broker.session.name && h("div.actions", actions(user)), "number"],
  ];
  return [
    heading(
      t("Users"),
      t("A viewer looks, an operator also changes, and an admin also keeps the users."),
      button(t("Add a user"), () => editUser(null), "primary"),
    ),
    card(null, [table(users.items, columns, { key: "name" }), pager(users)]),
  ];
}

function actions(user) {
  const address = path`users/${user.name}`;
  const text = t("{0} is logged out at once.", user.name);
  const ask = (title, run, danger) => button(title, () => askFirst({ title, text, run, danger, done: t("Saved.") }));
  return [
    button(t("Edit"), () => editUser(user)),
    ask(t("Reset the password"), () => send("POST", `${address}/reset`).then(showPassword)),
    ask(t("Remove"), () => send("DELETE", address), true),
  ];
}

async function editUser(user) {
  const { boxes, chosen } = await groupBoxes(user?.groups ?? broker.session.groups);
  const roles = ROLES.map((role) => [role, word("role", role)]);
  const body = [
    h(
      "div.fields",
      field("user", { required: true, value: user?.name, disabled: Boolean(user) }),
      field("role", select({}, roles, user?.role)),
    ),
    boxes && [
      h("p", isConfined() ? t("Tick the user's groups.") : t("Tick groups to confine the user to their schools.")),
      boxes,
    ],
  ];
  async function submit(values) {
    const rights = { role: values.role, groups: chosen(values) };
    if (user) await send("PUT", path`users/${user.name}`, { body: rights });
    else showPassword(await send("POST", "users", { body: { name: values.user, ...rights } }));
    return t("Saved.");
  }
  openDialog({ title: user ? t("Edit") : t("Add a user"), body, label: t("Save"), submit });
}

function showPassword({ name, password }) {
  const body = [h("p", t("Give this password to {0}. It is shown only this once.", name)), h("pre", password)];
  openDialog({ title: word("field", "password"), body, label: t("Done"), submit: () => t("Saved.") });
}
