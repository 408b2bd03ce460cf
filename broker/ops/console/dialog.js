// Forms in a modal dialog. It stands outside the page, so live updates never touch what is being typed.

import { ApiError, request } from "./api.js";
import { h, patch } from "./dom.js";
import { errorText, t, word } from "./language.js";
import { button, problems } from "./parts.js";
import { refresh } from "./route.js";

const TOAST_MS = 5000;
let toastTimer;

function toast(text) {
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
  confirm.onclick = (event) => event.detail < 2; // A double click on Preview must not also send.
  const cancel = button(t("Close"), () => dialog.close());
  const form = h("form", h("h2", { id: "dialog-title" }, title), h("div.content", body, outcome));
  const dialog = h(`dialog.${preview ? "wide" : ""}`, { "aria-labelledby": "dialog-title" }, form);
  let previewed = null;
  let submitting = false;
  let latest = 0;

  function show(result, view = result?.view) {
    previewed = result?.ready ? result : null;
    confirm.textContent = preview && !previewed ? t("Preview") : label;
    patch(outcome, view);
    if (view) outcome.scrollIntoView({ block: "nearest" });
  }

  /** An edit or a later step outdates a preview that is still on its way. */
  async function attempt(step) {
    const mine = ++latest;
    form.ariaBusy = "true";
    for (const input of form.elements) input.ariaInvalid = null;
    try {
      const result = await step(Object.fromEntries(new FormData(form)));
      if (mine === latest) show(result);
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      if (mine !== latest) return;
      show(null, problems(error.errors));
      for (const { field } of error.errors) form.elements[field]?.setAttribute?.("aria-invalid", "true");
    } finally {
      if (mine === latest) form.ariaBusy = null;
    }
  }

  const turn = (offset) => attempt((values) => preview(values, offset, turn));

  async function commit(values) {
    toast(await submit(values, previewed));
    dialog.close();
    refresh();
  }

  form.append(h("div.actions", cancel, confirm));
  form.oninput = () => {
    if (!preview || submitting) return;
    latest += 1;
    form.ariaBusy = null;
    show(null);
  };
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (submitting) return;
    if (preview && !previewed) return turn(0);
    submitting = true;
    await attempt(commit).finally(() => (submitting = false));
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
  await save(await request("GET", address, { query }));
}

export async function save(response) {
  const name = decodeURIComponent(response.headers.get("Content-Disposition").split("''")[1]);
  const href = URL.createObjectURL(await response.blob());
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), TOAST_MS);
}

// A button that needs no dialog has nowhere else to show a refusal.
addEventListener("unhandledrejection", (event) => {
  if (!(event.reason instanceof ApiError)) return;
  event.preventDefault();
  toast(errorText(event.reason.errors[0]));
});
