// Numbers and times as the operator reads them: in the policy's time zone, and by the broker's clock.

import { broker } from "./api.js";
import { inChinese, locale, t } from "./language.js";

export const MINUTE_MS = 60_000;
export const HOUR_MS = 60 * MINUTE_MS;
const UNITS_MS = Object.entries({ day: 24 * HOUR_MS, hour: HOUR_MS, minute: MINUTE_MS });
const formats = new Map();

function formatted(kind, language, options, value) {
  const key = JSON.stringify([language, options]);
  if (!formats.has(key)) formats.set(key, new kind(language, options));
  return formats.get(key).format(value);
}

function moment(at, zone, options, language = locale) {
  const timeZone = zone ?? broker.session.timezone;
  return formatted(Intl.DateTimeFormat, language, { ...options, timeZone, hourCycle: "h23" }, new Date(at));
}

export function number(value, digits = Math.abs(value) < 100 ? 1 : 0) {
  if (value == null) return "–";
  if (value === "unknown") return t("unknown");
  return formatted(Intl.NumberFormat, locale, { maximumFractionDigits: digits, signDisplay: "negative" }, value);
}

export const kw = (value) => (value == null ? "–" : `${number(value)} kW`);
/** Energy in a column, to a tenth whatever its size, so that baseline less metered is seen to be delivered. */
export const tenths = (value) =>
  typeof value === "number"
    ? formatted(Intl.NumberFormat, locale, { minimumFractionDigits: 1, maximumFractionDigits: 1, signDisplay: "negative" }, value)
    : number(value);
export const percent = (part) => (part == null ? "–" : `${Math.round(part * 100)}%`);
export const money = (value) =>
  typeof value === "number" ? formatted(Intl.NumberFormat, locale, { minimumFractionDigits: 2 }, value) : number(value);

export const time = (at, zone) => moment(at, zone, { hour: "2-digit", minute: "2-digit" });
export const isoDay = (at, zone) => moment(at, zone, { dateStyle: "short" }, "sv");
export const isoMinute = (at, zone) => `${isoDay(at, zone)}T${time(at, zone)}`;
export const exactly = (at, zone) => `${isoDay(at, zone)} ${moment(at, zone, { timeStyle: "medium" }, "sv")}`;
export const longDay = (at, zone) => moment(at, zone, { dateStyle: "full" });

export function day(at, zone) {
  const year = isoDay(at, zone).slice(0, 4) === isoDay(broker.now, zone).slice(0, 4) ? undefined : "numeric";
  return moment(at, zone, { weekday: "short", day: "numeric", month: "short", year });
}

export function span(start, end, zone) {
  if (!end) return t("{0} until cancelled", `${day(start, zone)} ${time(start, zone)}`);
  const last = Date.parse(end) - 1;
  const oneDay = isoDay(start, zone) === isoDay(last, zone);
  if (time(start, zone) === "00:00" && time(end, zone) === "00:00") {
    return t("{0}, all day", oneDay ? day(start, zone) : `${day(start, zone)} – ${day(last, zone)}`);
  }
  return `${day(start, zone)} ${time(start, zone)}${oneDay ? "–" : ` – ${day(end, zone)} `}${time(end, zone)}`;
}

export function relative(at) {
  if (!at) return t("never");
  const ms = Date.parse(at) - broker.now;
  if (Math.abs(ms) < MINUTE_MS) return ms > 0 ? t("within a minute") : t("just now");
  const [unit, size] = UNITS_MS.find(([, each]) => Math.abs(ms) >= 2 * each) ?? UNITS_MS.at(-1);
  return new Intl.RelativeTimeFormat(locale).format(Math.round(ms / size), unit);
}

/** An ISO 8601 duration, in minutes. */
export function minutesOf(duration) {
  const sizes = { Y: 525_600, D: 1440, H: 60, M: 1, S: 1 / 60 };
  return [...duration.matchAll(/([\d.]+)([YDHMS])/g)].reduce((sum, [, count, unit]) => sum + count * sizes[unit], 0);
}

/** A period's ID, such as 2027-may-june, as its months. */
export function periodName(program, period) {
  const [, year, name] = /^(\d{4})-(.+)$/.exec(period) ?? [];
  const months = broker.session.period_months[program]?.[name] ?? (/^(0\d|1[0-2])$/.test(name) && [Number(name)]);
  if (!months) return period;
  const [first, last] = [0, months.length - 1].map((later) => Date.UTC(year, months[0] - 1 + later));
  const month = (at, withYear) => moment(at, "UTC", { month: "long", year: withYear ? "numeric" : undefined });
  if (first === last) return month(first, true);
  const twoYears = months.at(-1) < months[0];
  return `${month(first, twoYears || inChinese())}–${month(last, twoYears || !inChinese())}`;
}

/** The values of a signal, such as "400 → 250 kW". */
export function values(list, meaning, unit = meaning === "instruction" ? "" : "kW") {
  const digits = meaning === "instruction" ? 3 : undefined;
  const steps = list.map((value) => number(value, digits)).filter((text, index, all) => text !== all[index - 1]);
  if (!steps.length) return "–";
  const shown = steps.length > 4 ? [...steps.slice(0, 2), "…", steps.at(-1)] : steps;
  return shown.join(" → ") + (unit && ` ${unit}`);
}
