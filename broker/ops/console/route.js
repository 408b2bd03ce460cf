// Where the operator is. Filters and pages live in the address, so that any view can be bookmarked.

import { withQuery } from "./api.js";

export function route() {
  const [place, search] = location.hash.slice(2).split("?");
  const [section, id = ""] = place.split("/");
  const query = Object.fromEntries(new URLSearchParams(search));
  return { place, section, id: new URLSearchParams(`id=${id}`).get("id"), query };
}

/** Asks for the page to be loaded again. */
export const refresh = () => dispatchEvent(new Event("refresh"));

export function go(place) {
  location.hash = `#/${place}`;
}

export function setQuery(changes) {
  const { place, query } = route();
  history.replaceState(null, "", withQuery(`#/${place}`, { ...query, offset: null, ...changes }));
  refresh();
}
