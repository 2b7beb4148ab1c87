// The settings pages' panels: a list that loads itself, and loads again after each action on it.

import { all, find, make, toast } from "./dom.js";
import { attempt, showProblem } from "./forms.js";

/**
 * @typedef {() => Promise<string | undefined>} Action Resolves to what to tell the person, if anything.
 * @typedef {object} Row
 * @property {string} title
 * @property {(string | false | null)[]} [details]
 * @property {Record<string, "good" | "bad" | "plain" | false | undefined>} [badges]
 * @property {Record<string, Action | false | undefined>} [actions]
 */

/** More actions than this fold into a menu. */
const MOST_BUTTONS = 3;

export const viewerId = find("main", HTMLElement).dataset.user;

/**
 * Fills the panel with this id, if the page has it. Returns the function that loads it again.
 * @param {string} id
 * @param {{ rows: () => Promise<Row[]>, empty?: string, action?: Action, unfinished?: () => Promise<Action | undefined> }} source
 *   `unfinished` finds an action that a reload or another tab has left open.
 */
export function panel(id, { rows, empty = "", action, unfinished }) {
  const section = document.getElementById(id);
  let latest = 0;

  async function load() {
    if (!section) return;
    const [list, mine] = [find(".rows", HTMLElement, section), ++latest];
    try {
      const items = (await rows()).map((row) => render(row, run));
      if (mine !== latest) return;
      const hadFocus = list.contains(document.activeElement);
      list.replaceChildren(...(items.length ? items : [make("li", { className: "empty" }, empty)]));
      if (hadFocus) find("h2", HTMLElement, section).focus({ preventScroll: true });
    } catch (error) {
      showProblem(section, error);
    }
  }

  /** @param {Action} chosen */
  async function run(chosen) {
    if (!section) return;
    /** @type {string | undefined} */
    let news;
    await attempt(section, async () => {
      news = await chosen();
    });
    await load();
    if (news) toast(news);
  }

  for (const button of all(`#${id}-action`)) button.onclick = () => action && run(action);
  load();
  unfinished?.().then((left) => left && run(left));
  return load;
}

/** @param {string} iso */
export function when(iso) {
  return new Date(iso).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });
}

/** @param {string} iso */
export function day(iso) {
  return new Date(iso).toLocaleDateString(undefined, { dateStyle: "medium" });
}

/**
 * @param {Row} row
 * @param {(action: Action) => void} run
 */
function render({ title, details = [], badges = {}, actions = {} }, run) {
  const marks = Object.entries(badges).map(
    ([text, tone]) => tone && make("span", { className: `badge ${tone}` }, text),
  );
  const buttons = Object.entries(actions).flatMap(([label, action]) => {
    if (!action) return [];
    const properties = { className: "small", ariaLabel: `${label}: ${title}`, onclick: () => run(action) };
    return make("button", { type: "button", ...properties }, label);
  });
  const group = make("div", { className: "actions" }, ...buttons);
  const menu = () => make("summary", { className: "button small", ariaLabel: `Manage: ${title}` }, "Manage");
  return make(
    "li",
    {},
    make(
      "div",
      { className: "about" },
      make("p", { className: "title" }, make("bdi", {}, title), ...marks),
      make("p", { className: "hint" }, details.filter(Boolean).join(" · ")),
    ),
    buttons.length > MOST_BUTTONS ? make("details", { className: "menu", name: "menu" }, menu(), group) : group,
  );
}

addEventListener(
  "click",
  ({ target }) => {
    for (const menu of all(".menu[open]")) {
      if (!(target instanceof Node && menu.firstChild?.contains(target))) closeMenu(menu);
    }
  },
  { capture: true },
);
addEventListener("keydown", ({ key }) => key === "Escape" && all(".menu[open]").forEach(closeMenu));

/** @param {HTMLElement} menu */
function closeMenu(menu) {
  if (menu.contains(document.activeElement)) find("summary", HTMLElement, menu).focus();
  menu.removeAttribute("open");
}
