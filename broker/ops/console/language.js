// English or Traditional Chinese.

import { broker } from "./api.js";

/** The Chinese of each English phrase. The files in words/ fill this and VOCABULARY. */
export const PHRASES = {};
/** For each kind of the API's codes, each code as [English, Chinese]. */
export const VOCABULARY = {};

export let locale = localStorage.getItem("locale") ?? (navigator.language.startsWith("zh") ? "zh-TW" : "en-GB");

export const inChinese = () => locale === "zh-TW";

export function switchLanguage() {
  locale = inChinese() ? "en-GB" : "zh-TW";
  localStorage.setItem("locale", locale);
}

export function addChinese(phrases) {
  Object.assign(PHRASES, phrases);
}

/** Several subjects may add to one kind, as they do to `field` and `action`. */
export function addCodes(kinds) {
  for (const [kind, codes] of Object.entries(kinds)) Object.assign((VOCABULARY[kind] ??= {}), codes);
}

/** A phrase, given in English, in which {0} and {1} stand for the further arguments. */
export function t(english, ...values) {
  return ((inChinese() && PHRASES[english]) || english).replace(/\{(\d)\}/g, (_, number) => values[number]);
}

/** One of the API's codes, in words. */
export function word(kind, code) {
  return VOCABULARY[kind][code]?.[inChinese() ? 1 : 0] ?? code;
}

/** What the policy calls a programme in this language, else in English, else its ID. */
export function programName(program) {
  const names = broker.session?.program_names[program] ?? {};
  return (inChinese() && names["zh-TW"]) || names.en || program;
}

/** An error in words. The broker writes its own in the language that was asked for. */
export function errorText({ cause, cause_text, unreachable }) {
  return unreachable ? t("the broker does not answer") : (cause_text?.text ?? cause);
}
