// Answers, for one event, the operator's first question: will we make the target?

import { broker } from "./api.js";
import { MINUTE_MS, kw, minutesOf, number, percent, values } from "./format.js";
import { t, word } from "./language.js";

const MET = 0.95;

export const isLive = (event) => event.state === "coming" || event.state === "running";
/** A confined user is not given the portfolio's amount, so theirs is what their own schools were asked. */
export const askedValues = (event, unit = event.unit) =>
  values(
    event.intervals.length ? event.intervals.map(({ value }) => value) : [event.totals?.asked_kw].filter(Boolean),
    event.meaning,
    unit,
  );
/** Bare numbers would say nothing, so they are called a signal. */
export const askedOf = (event) =>
  event.unit || !event.intervals.length ? askedValues(event) : t("Signal {0}", askedValues(event));
export const kindOf = (event) => word("source", event.source === "local" && event.test ? "drill" : event.source);

/** The mean shed that the event has asked for so far, if it names one. */
function targetKw(event) {
  if (event.meaning !== "reduction" && event.meaning !== "change") return null;
  if (!event.intervals.length) return event.totals?.asked_kw;
  let leftMinutes = (broker.now - Date.parse(event.start)) / MINUTE_MS;
  let [sum, minutes] = [0, 0];
  for (const { duration, value } of event.intervals) {
    const length = Math.max(Math.min(minutesOf(duration) || Infinity, leftMinutes), 0);
    sum += length * (event.meaning === "change" ? -value : Math.abs(value));
    minutes += length;
    leftMinutes -= length;
  }
  return sum > 0 ? sum / minutes : null;
}

/** Beside a result that leaves some schools out, how much it leaves out. */
function withUnknown(text, { unknown, unknown_asked_kwh, asked_kwh }) {
  if (!unknown) return text;
  if (!unknown_asked_kwh) return t("{0}; schools unknown: {1}", text, number(unknown));
  return t("{0}; {1} unknown", text, percent(unknown_asked_kwh / asked_kwh));
}

export function verdict(event) {
  const { plan, totals, state } = event;
  if (state === "refused") return { tone: "bad", text: t("Refused with code {0}", event.refusal.code) };
  if (state === "cancelled" || state === "declined") return { tone: "quiet", text: word("state", state) };
  if (!plan) return { tone: "quiet", text: t("Deciding…") };
  if (!plan.opt_in) return { tone: "bad", text: word("cause", plan.cause) };
  const target = targetKw(event);
  if (target && totals?.delivered_kw != null) {
    const part = totals.delivered_kw / target;
    const text =
      state === "over" ? t("Delivered {0} of target", percent(part)) : t("Delivering {0} of target", percent(part));
    return { tone: part >= MET ? "good" : "warn", text: withUnknown(text, totals) };
  }
  if (state === "over") {
    const known = totals?.delivered_kw != null;
    return {
      tone: totals?.delivered_kw > 0 ? "good" : "quiet",
      text: known ? withUnknown(t("Shed {0}", kw(totals.delivered_kw)), totals) : t("Delivery unknown"),
    };
  }
  if (plan.shortfall_kw) return { tone: "bad", text: t("{0} short of target", kw(plan.shortfall_kw)) };
  if (totals?.delivered_kw > 0) {
    return { tone: "good", text: withUnknown(t("Shedding {0}", kw(totals.delivered_kw)), totals) };
  }
  return {
    tone: "good",
    text: plan.target_kw == null ? t("Schools in the event: {0}", number(plan.schools)) : t("Target covered"),
  };
}
