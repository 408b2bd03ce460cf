// Imports a roster, after showing what it would change.

import { ApiError, broker, send } from "../api.js";
import { checkbox, field, openDialog } from "../dialog.js";
import { h } from "../dom.js";
import { number } from "../format.js";
import { t, word } from "../language.js";
import { badge, named, note, notice, pager, table, tile } from "../parts.js";
import "../words/roster.js";

const ITEMS_NAMED = 20;

export function importRoster() {
  const most = broker.session.upload_bytes;
  const hint = t(
    "CSV, xlsx, ods or xls, up to {0} MB. Columns: site_id, name, ven_id, program, capacity_kw.",
    number(most / 2 ** 20),
  );

  async function preview({ file, ...options }, offset, turn) {
    if (file.size > most) throw new ApiError(413, [{ field: "file", cause: hint }]);
    // A copy, so that what is imported is what was previewed even if the file is saved again meanwhile.
    const bytes = await file.arrayBuffer().catch(() => {
      throw new ApiError(0, [{ field: "file", cause: t("The file has changed. Choose it again.") }]);
    });
    const body = new Blob([bytes]);
    const found = await send("POST", "roster/preview", { body, query: { ...options, offset, limit: 20 } });
    return {
      view: changes(found, turn),
      ready: found.changes.total > 0,
      body,
      query: { ...options, confirm: found.confirm },
    };
  }

  async function submit(_, { body, query }) {
    const { added, changed, retired } = await send("POST", "roster", { body, query });
    return t("Imported: {0} added, {1} changed, {2} retired.", added, changed, retired);
  }

  // A browser says nothing when the same file is chosen again, as it is once its errors are mended.
  const onclick = ({ target }) => {
    target.value = "";
    target.dispatchEvent(new Event("input", { bubbles: true }));
  };
  const body = [
    field("file", { type: "file", required: true, accept: ".csv,.tsv,.txt,.xlsx,.ods,.xls", onclick }, hint),
    checkbox("retire_missing", t("Retire the schools that the file does not list")),
    checkbox("override_plan_lock", t("Allow a change of programme during its season")),
    checkbox("allow_lockout", t("Allow an empty column of fingerprints or XMPP addresses to shut schools out")),
  ];
  openDialog({ title: t("Import a roster"), body, label: t("Import"), preview, submit });
}

function ignoredNotices({ columns, unnamed_columns, sheets, rows }) {
  const listed = (items) => items.slice(0, ITEMS_NAMED).join(", ") + (items.length > ITEMS_NAMED ? ", …" : "");
  return [
    columns.length > 0 && t("Columns that were not read: {0}", columns.join(", ")),
    unnamed_columns.length > 0 && t("Columns with no heading, which were not read: {0}", listed(unnamed_columns)),
    sheets.length > 0 && t("Sheets that were not read: {0}", sheets.join(", ")),
    rows.length > 0 && t("Rows that list no school: {0}", listed(rows)),
  ].map((text) => text && notice("warn", text));
}

function changes(found, turn) {
  const count = (kind) =>
    tile(word("change", kind), number(found[kind]), null, kind === "retired" && found[kind] ? "bad" : "");
  const difference = ({ field: name, before, after }) =>
    h("span.difference", note(word("field", name)), " ", before && [h("s", before), " → "], after || t("(empty)"));
  const columns = [
    [t("School"), (change) => named(change.name, change.site_id)],
    [t("Change"), (change) => badge("change", change.kind)],
    [t("Details"), (change) => change.kind !== "retired" && change.differences.map(difference)],
  ];
  return [
    found.shut_out > 0 &&
      notice(
        "bad",
        t(
          "Schools that would lose their certificate fingerprint or XMPP address, and be shut out: {0}",
          found.shut_out,
        ),
      ),
    ignoredNotices(found.ignored),
    h("div.tiles", ["added", "changed", "retired", "unchanged"].map(count)),
    table(found.changes.items, columns, { nothing: t("The file changes nothing.") }),
    pager(found.changes, turn),
  ];
}
