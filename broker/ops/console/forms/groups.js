// Tick boxes for the roster's groups.

import { get } from "../api.js";
import { h } from "../dom.js";

/** Returns the boxes, if there are groups, and `chosen(values)`, which reads them from a form's values. */
export async function groupBoxes(ticked) {
  const known = (await get("groups", { limit: 1000 })).items.map(({ group }) => group);
  const groups = [...new Set([...known, ...ticked])];
  // A form's values hold one for each name, so each box has a name of its own.
  const box = (group, index) =>
    h("label.check", h("input", { type: "checkbox", name: `group ${index}`, checked: ticked.includes(group) }), group);
  return {
    boxes: groups.length > 0 && h("div.fields", groups.map(box)),
    chosen: (values) => groups.filter((_, index) => values[`group ${index}`]),
  };
}
