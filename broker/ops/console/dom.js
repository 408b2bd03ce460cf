// Builds elements from values, so that text stays text, and brings a page up to date in place.

const SVG = new Set(["svg", "g", "path", "rect", "line", "circle", "text", "tspan"]);
const HANDLERS = ["onclick", "oninput", "onchange", "onsubmit"];

/** h("td.number", {colspan: 2}, "text", element). An absent child keeps its place, so its siblings keep theirs. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = SVG.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  if (classes.length) element.setAttribute("class", classes.join(" ").trim());
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (HANDLERS.includes(name)) element[name] = value;
    else if (value != null && value !== false) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...children.flat(Infinity).map((child) => (child == null || child === false ? "" : child)));
  return element;
}

/** Makes `root` hold `children`, keeping the focus, the selection, open details and what is being typed. */
export function patch(root, ...children) {
  const focused = document.activeElement;
  patchChildren(root, h("div", children));
  if (focused?.isConnected && focused !== document.activeElement) focused.focus({ preventScroll: true });
}

function patchChildren(old, fresh) {
  const keyOf = (node) => node?.dataset?.key;
  const keyed = new Map([...old.children].filter(keyOf).map((child) => [keyOf(child), child]));
  let cursor = old.firstChild;
  for (const child of [...fresh.childNodes]) {
    const key = keyOf(child);
    const match = key ? keyed.get(key) : keyOf(cursor) ? null : cursor;
    keyed.delete(key);
    if (match && match === cursor) cursor = cursor.nextSibling;
    else old.insertBefore(match ?? child, cursor);
    if (match) patchNode(match, child);
  }
  while (cursor) {
    const next = cursor.nextSibling;
    cursor.remove();
    cursor = next;
  }
}

function patchNode(old, fresh) {
  if (old.nodeName !== fresh.nodeName) return old.replaceWith(fresh);
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return;
  }
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (name === "open" || value === old.getAttribute(name)) continue;
    if (value === null) old.removeAttribute(name);
    else old.setAttribute(name, value);
  }
  for (const name of HANDLERS) old[name] = fresh[name];
  const value = fresh.value;
  patchChildren(old, fresh);
  if (old.matches("select, input[value]") && old !== document.activeElement) old.value = value;
}
