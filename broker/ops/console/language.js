// English or Traditional Chinese.

import { broker } from "./api.js";
import { VOCABULARY } from "./vocabulary.js";
import { CAUSES } from "./zh-TW-causes.js";
import { PHRASES } from "./zh-TW.js";

export let locale = localStorage.getItem("locale") ?? (navigator.language.startsWith("zh") ? "zh-TW" : "en-GB");

export const inChinese = () => locale === "zh-TW";

export function switchLanguage() {
  locale = inChinese() ? "en-GB" : "zh-TW";
  localStorage.setItem("locale", locale);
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

/** A sentence that the broker wrote. It writes English, so an uncommon one stays so. */
export function said(sentence) {
  const known = inChinese() && CAUSES.find(([pattern]) => pattern.test(sentence));
  if (!known) return sentence;
  const parts = sentence.match(known[0]);
  return known[1].replace(/\{(\d)\}/g, (_, number) => VOCABULARY.field[parts[number]]?.[1] ?? said(parts[number]));
}
