// Imports meter history, after showing what was understood of the file; and exports what is stored.

import { ApiError, broker, get, send } from "../api.js";
import { checkbox, download, field, openDialog } from "../dialog.js";
import { h } from "../dom.js";
import { isoDay, number, percent } from "../format.js";
import { t, word } from "../language.js";
import { named, note, notice, select, table, tile } from "../parts.js";
import "../words/readings.js";

const SCHOOLS_SHOWN = 20;
const PROGRESS_EVERY_MS = 1000;

export function importReadings() {
  const most = broker.session.meter_upload_bytes;
  const hint = t("CSV, a workbook or Green Button XML, or gzip of one, up to {0} MB.", number(most / 2 ** 20));
  const status = h("p.note", { role: "status" });
  const choice = (name, values, label = (value) => word(name, value)) =>
    field(name, select({}, [["", t("As the file says")], ...values.map((value) => [value, label(value)])]));
  const options = h(
    "details",
    h("summary", t("If the file leaves something in doubt")),
    h(
      "div.fields",
      field("site"),
      choice("unit", ["kWh", "Wh", "MWh", "kW", "W", "MW"], String),
      choice("stamps", ["start", "end"]),
      choice("dates", ["dmy", "mdy"]),
      field("timezone", { placeholder: broker.session.timezone }),
      field("step", { type: "number", min: 1, max: 60 }),
      choice("decimal", ["point", "comma"]),
      field("column"),
      field("encoding"),
    ),
    h(
      "div.fields",
      checkbox("skip_bad_rows", t("Leave out the rows that cannot be read (--skip-bad-rows)")),
      checkbox("skip_unknown", t("Leave out the meters that the roster lacks (--skip-unknown)")),
    ),
  );

  async function post(address, body, query) {
    let running = true;
    const timer = setInterval(async () => {
      const { stage, done, total } = await get("readings/progress").catch(() => ({}));
      if (running && stage) status.textContent = `${word("stage", stage)} ${percent(done / total)}`;
    }, PROGRESS_EVERY_MS);
    try {
      return await send("POST", address, { body, query });
    } catch (error) {
      if (error.errors?.some(({ field: name }) => options.querySelector(`[name="${name}"]`))) options.open = true;
      throw error;
    } finally {
      running = false;
      clearInterval(timer);
      status.textContent = "";
    }
  }

  async function preview({ file, ...given }) {
    if (file.size > most) throw new ApiError(413, [{ field: "file", cause: hint }]);
    // A copy, so that what is imported is what was previewed even if the file is saved again meanwhile.
    const bytes = await file.arrayBuffer().catch(() => {
      throw new ApiError(0, [{ field: "file", cause: t("The file has changed. Choose it again.") }]);
    });
    const body = new Blob([bytes]);
    const query = { ...given, name: file.name.slice(0, 200) };
    const found = await post("readings/preview", body, query);
    return { view: understood(found), ready: found.counts.new + found.counts.replaced > 0, body, query };
  }

  async function submit(_, { body, query }) {
    const { counts } = await post("readings", body, query);
    return t("Imported: {0} intervals new, {1} replaced.", number(counts.new), number(counts.replaced));
  }

  // A browser says nothing when the same file is chosen again, as it is once its errors are mended.
  const onclick = ({ target }) => {
    target.value = "";
    target.dispatchEvent(new Event("input", { bubbles: true }));
  };
  const body = [
    field("file", { type: "file", required: true, onclick }, hint),
    checkbox("authoritative", t("This is the utility's own meter data: settle on it")),
    options,
    status,
  ];
  openDialog({ title: t("Import readings"), body, label: t("Import"), preview, submit });
}

function understood({ files, extent, warnings, counts, schools, step_s }) {
  // Each time comes in its school's own zone.
  const wallClock = (at) => at.slice(0, 16).replace("T", " ");
  const count = (kind) => [word("interval", kind), (school) => number(school.counts[kind]), "number"];
  const columns = [
    [t("School"), (school) => named(school.name, school.site_id)],
    [t("First and last"), (school) => named(wallClock(school.since), wallClock(school.until))],
    ["kWh", (school) => number(school.kwh), "number"],
    ...["new", "replaced", "missing"].map(count),
  ];
  const concern = (school) => school.counts.doubted + school.counts.replaced + school.counts.missing;
  const shown = schools.toSorted((one, other) => concern(other) - concern(one)).slice(0, SCHOOLS_SHOWN);
  const unit = t("intervals of {0} minutes", number(step_s / 60));
  return [
    files.slice(0, SCHOOLS_SHOWN).map((file) => h("p", file.understood.text)),
    h("p", extent.text),
    warnings.map((warning) => notice("warn", warning.text)),
    counts.new + counts.replaced === 0 && notice("warn", t("The file changes nothing.")),
    h(
      "div.tiles",
      ["new", "replaced", "unchanged", "missing"].map((kind) => tile(word("interval", kind), number(counts[kind]), unit)),
    ),
    table(shown, columns),
    schools.length > shown.length && note(t("And {0} more, with fewer gaps and changes.", schools.length - shown.length)),
  ];
}

export function exportReadings() {
  const today = isoDay(broker.now, broker.session.timezone);
  const body = h(
    "div.fields",
    field("from", { type: "date", required: true, value: `${today.slice(0, 8)}01` }),
    field("to", { type: "date", required: true, value: today }),
    field("site", {}, t("Leave it empty for every school.")),
  );
  const submit = (query) => download("readings", query).then(() => t("Exported."));
  openDialog({ title: t("Export readings"), body, label: t("Export"), submit });
}
