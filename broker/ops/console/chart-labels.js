// Chooses and places a chart's labels so that none overprints another.

import { HOUR_MS, MINUTE_MS, day, time } from "./format.js";

const STEPS_MS = [15, 30, 60, 120, 180, 360, 720, 1440, 2880, 10_080].map((minutes) => minutes * MINUTE_MS);
const MOST_ROWS = 3;
const LONGEST_LABEL = 24;

/** The least width in pixels that a plot has in this window. A chart is built before it can be measured. */
const plotWidth = () => Math.min(innerWidth - 130, 560);
/** A generous guess. A Chinese character is as wide as two letters. */
const widthOf = (text) => [...text].reduce((sum, character) => sum + (character > "\u2e7f" ? 13 : 7.5), 0);

export const isNarrow = () => plotWidth() < 560;

/** Round times on the policy's wall clock, as many as there is room for: {at, text}. */
export function timeTicks(from, to, zone) {
  const inDays = to - from > 48 * HOUR_MS;
  const label = (at) => (inDays ? day : time)(at, zone);
  const most = Math.max(plotWidth() / (widthOf(label(from)) + 14), 1);
  const fits = (each) => (to - from) / each <= most && (!inDays || each >= 24 * HOUR_MS);
  const step = STEPS_MS.find(fits) ?? (to - from) / Math.floor(most);
  const [hour, minute] = time(from, zone).split(":").map(Number);
  const midnight = from - (from % MINUTE_MS) - hour * HOUR_MS - minute * MINUTE_MS;
  const found = [];
  for (let at = midnight + Math.ceil((from - midnight) / step) * step; at <= to; at += step) {
    found.push({ at, text: label(at) });
  }
  return found;
}

/**
 * Keeps each {text, x} inside the plot, where x is its middle in percent, and gives it the lowest `row` that has room.
 * A label for which no row has room is left out.
 */
export function placeLabels(labels) {
  const rowEnds = Array(MOST_ROWS).fill(-Infinity);
  return labels
    .toSorted((a, b) => a.x - b.x)
    .flatMap((label) => {
      const text = label.text.length > LONGEST_LABEL ? `${label.text.slice(0, LONGEST_LABEL - 1)}…` : label.text;
      const half = Math.min(((widthOf(text) + 6) / plotWidth()) * 50, 50);
      const x = Math.min(Math.max(label.x, half), 100 - half);
      const row = rowEnds.findIndex((end) => end <= x - half);
      if (row < 0) return [];
      rowEnds[row] = x + half;
      return { text, x, row };
    });
}
