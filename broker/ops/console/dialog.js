// Forms in a modal dialog. It stands outside the page, so live updates never touch what is being typed.

import { ApiError, request } from "./api.js";
import { h, patch } from "./dom.js";
import { said, t, word } from "./language.js";
import { button, problems } from "./parts.js";
import { refresh } from "./route.js";

const TOAST_MS = 5000;
let toastTimer;

export function toast(text) {
  const element = document.getElementById("toast");
  element.textContent = text;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (element.textContent = ""), TOAST_MS);
}

/**
 * `submit(values, previewed)` makes the change, and returns what to tell the operator. With `preview(values, offset,
 * turn)`, which returns {view, ready}, nothing is submitted before the values as they stand have been previewed.
 */
export function openDialog({ title, body, label, submit, preview, danger }) {
  const outcome = h("div.outcome");
  const confirm = h(`button.${danger ? "danger" : "primary"}`, { type: "submit" });
  const cancel = button(t("Close"), () => dialog.close());
  const form = h("form", h("h2", { id: "dialog-title" }, title), h("div.content", body, outcome));
  const dialog = h(`dialog.${preview ? "wide" : ""}`, { "aria-labelledby": "dialog-title" }, form);
  let previewed = null;
  let edits = 0;

  function show(result, view = result?.view) {
    previewed = result?.ready ? result : null;
    confirm.textContent = preview && !previewed ? t("Preview") : label;
    patch(outcome, view);
    if (view) outcome.scrollIntoView({ block: "nearest" });
  }

  async function attempt(step) {
    if (form.ariaBusy) return;
    form.ariaBusy = "true";
    for (const input of form.elements) input.ariaInvalid = null;
    try {
      await step(Object.fromEntries(new FormData(form)));
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      show(null, problems(error.errors));
      for (const { field } of error.errors) form.elements[field]?.setAttribute?.("aria-invalid", "true");
    } finally {
      form.ariaBusy = null;
    }
  }

  const turn = (offset) =>
    attempt(async (values) => {
      const before = edits;
      const result = await preview(values, offset, turn);
      if (edits === before) show(result);
    });

  form.append(h("div.actions", cancel, confirm));
  form.oninput = () => {
    edits += 1;
    if (preview) show(null);
  };
  form.onsubmit = (event) => {
    event.preventDefault();
    if (preview && !previewed) return turn(0);
    attempt(async (values) => {
      toast(await submit(values, previewed));
      dialog.close();
      refresh();
    });
  };
  dialog.onclose = () => dialog.remove();
  show(null);
  document.body.append(dialog);
  dialog.showModal();
}

export function askFirst({ title, text, done, run, danger }) {
  openDialog({ title, body: h("p", text), label: title, danger, submit: () => run().then(() => done) });
}

export function field(name, attributes = {}, hint = null) {
  const control = attributes instanceof Element ? attributes : h("input", { autocomplete: "off", ...attributes });
  control.name = name;
  return h("label.field", h("span", word("field", name)), control, hint && h("small", hint));
}

export function checkbox(name, label, checked = false) {
  return h("label.check", h("input", { type: "checkbox", name, checked }), label);
}

/** Fetched first, so that a refusal is shown rather than saved. */
export async function download(address, query) {
  try {
    const response = await request("GET", address, { query });
    const name = decodeURIComponent(response.headers.get("Content-Disposition").split("''")[1]);
    const href = URL.createObjectURL(await response.blob());
    h("a", { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), TOAST_MS);
  } catch (error) {
    toast(said(error.message));
  }
}
