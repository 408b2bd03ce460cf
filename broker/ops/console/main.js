// The frame of the console: the top bar, the log-in, and keeping the page live.

import { ApiError, broker, get, mayChange, send } from "./api.js";
import { h, patch } from "./dom.js";
import { time } from "./format.js";
import { openAccount } from "./forms/account.js";
import { errorText, inChinese, locale, switchLanguage, t } from "./language.js";
import { logInPage } from "./pages/log-in.js";
import { button, link, notice, problems, tag } from "./parts.js";
import { refresh, route } from "./route.js";
import { SECTIONS } from "./sections.js";
import "./words/common.js";

const EVERY_MS = 2000;
const REST_PER_LOAD = 10; // A page that is slow to load is loaded less often.

const top = document.getElementById("top");
const page = document.getElementById("page");
let shownPlace = null;
let latest = 0;
let timer;

async function load() {
  clearTimeout(timer);
  const [turn, began, where] = [++latest, performance.now(), route()];
  const section = SECTIONS.find(({ path }) => path === where.section) ?? SECTIONS[0];
  document.documentElement.lang = locale; // Before the requests, which ask for this language.
  let content = null;
  let outage = null;
  try {
    broker.session = await get("session"); // Each time: a log-in in another tab renews the CSRF token.
    content = await ((where.id && section.itemPage) || section.page)(where);
  } catch (error) {
    if (!(error instanceof ApiError)) throw error;
    if (turn !== latest) return;
    if (error.status === 401) [broker.session, content] = [null, logInPage()];
    else if (error.status >= 400 && error.status < 500) content = [problems(error.errors), link("", t("Overview"))];
    else outage = error;
  } finally {
    if (turn === latest) timer = setTimeout(tick, Math.max(EVERY_MS, (performance.now() - began) * REST_PER_LOAD));
  }
  if (turn !== latest) return;
  document.title = `${section.title()} · oadr-broker`;
  patch(top, bar(section), outage && warning(outage));
  page.classList.toggle("stale", Boolean(outage));
  show(broker.session ? where.place : "log-in", content);
}

const tick = () => document.hidden || load();

function show(place, content) {
  const moved = place !== shownPlace;
  if (moved) page.replaceChildren();
  if (content) patch(page, content);
  if (moved) {
    showMenu(false);
    scrollTo(0, 0);
    (page.querySelector("[autofocus]") ?? (shownPlace === null ? null : page))?.focus({ preventScroll: true });
  }
  shownPlace = place;
}

function warning(error) {
  const text = t("These figures are not live: {0}. Trying again…", errorText(error.errors[0]));
  return h("div.outage", { role: "alert" }, notice("bad", text));
}

function bar(current) {
  const tab = ({ path, title }) =>
    h("a", { href: `#/${path}`, "aria-current": path === current.path && "page", onclick: () => showMenu(false) }, title());
  const menu = { type: "button", "aria-expanded": String(menuIsOpen()), onclick: () => showMenu(!menuIsOpen()) };
  const translate = () => {
    switchLanguage();
    refresh();
  };
  const logOut = () => send("DELETE", "session").finally(refresh);
  const session = broker.session;
  return h(
    "div.bar",
    h("a.brand", { href: "#/" }, h("img", { src: "console/icon.svg", alt: "" }), h("span", "oadr-broker")),
    session && h("button.menu", menu, current.title()),
    session && h("nav", SECTIONS.filter(({ shown }) => shown?.() ?? true).map(tab)),
    session && h("span.clock", h("b", time(broker.now)), h("span", session.timezone)),
    button(inChinese() ? "English" : "中文", translate, "plain"),
    session &&
      h(
        "div.session",
        !mayChange() && tag(t("Read-only")),
        session.name && button(session.name, openAccount, "plain.account"),
        button(t("Log out"), logOut, "plain"),
      ),
  );
}

const menuIsOpen = () => top.classList.contains("open");

function showMenu(open) {
  top.classList.toggle("open", open);
  top.querySelector(".menu")?.setAttribute("aria-expanded", open);
}

addEventListener("hashchange", load);
addEventListener("refresh", load);
screen.orientation?.addEventListener("change", load); // A chart's labels depend on the width.
document.addEventListener("visibilitychange", tick);
load();
