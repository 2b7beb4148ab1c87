// The settings pages' panels: a list or table that loads itself, and loads again after each action on it.

import { all, find, make, toast } from "./dom.js";
import { attempt, showProblem } from "./forms.js";

/**
 * @typedef {() => Promise<string | undefined>} Action Resolves to what to tell the person, if anything.
 * @typedef {Record<string, "good" | "bad" | "warn" | "sign" | "plain" | false | undefined>} Badges
 * @typedef {object} Row
 * @property {string} title
 * @property {string} [href] Where the title leads.
 * @property {(string | false | null)[]} [details]
 * @property {Badges} [badges]
 * @property {{ lines?: (string | false | null)[], badges?: Badges }[]} [cells] A table's further columns.
 * @property {Record<string, Action | false | undefined>} [actions]
 */

/** More actions than this fold into a menu. */
const MOST_BUTTONS = 3;

export const viewerId = find("main", HTMLElement).dataset.user;

/**
 * Fills the panel with this id, if the page has it. Returns the function that loads it again.
 * @param {string} id
 * @param {{ rows: () => Promise<Row[]>, empty?: string, action?: Action, unfinished?: () => Promise<Action | undefined>, after?: () => unknown }} source
 *   `unfinished` finds an action that a reload or another tab has left open. `after` takes the place of
 *   loading again, where an action changes other panels too.
 */
export function panel(id, { rows, empty = "", action, unfinished, after }) {
  const section = document.getElementById(id);
  let latest = 0;

  async function load() {
    if (!section) return;
    const [list, mine] = [find(".rows", HTMLElement, section), ++latest];
    try {
      const columns = all("thead th", section).map((heading) => heading.textContent);
      const items = (await rows()).map((row) => render(row, run, columns));
      if (mine !== latest) return;
      const hadFocus = list.contains(document.activeElement);
      list.replaceChildren(...(items.length ? items : [nothing(empty, columns)]));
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
    await (after ?? load)();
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
 * Marks an action that takes something away, so that its button looks it.
 * @param {Action} action
 * @returns {Action}
 */
export function danger(action) {
  return Object.assign(() => action(), { isDanger: true });
}

/** @param {Badges} badges */
function marks(badges) {
  return Object.entries(badges).map(([text, tone]) => tone && make("span", { className: `badge ${tone}` }, text));
}

/**
 * @param {Row} row
 * @param {(action: Action) => void} run
 * @param {string[]} columns A table's headings, or none for a list.
 */
function render({ title, href, details = [], badges = {}, cells = [], actions = {} }, run, columns) {
  const buttons = Object.entries(actions).flatMap(([label, action]) => {
    if (!action) return [];
    const className = "isDanger" in action ? "small danger" : "small";
    const properties = { className, ariaLabel: `${label}: ${title}`, onclick: () => run(action) };
    return make("button", { type: "button", ...properties }, label);
  });
  const group = make("div", { className: "actions" }, ...buttons);
  const menu = () => make("summary", { className: "button small", ariaLabel: `Manage: ${title}` }, "Manage");
  const controls =
    buttons.length > MOST_BUTTONS ? make("details", { className: "menu", name: "menu" }, menu(), group) : group;
  const told = details.flatMap((detail) => detail || []);
  const name = make("bdi", {}, title);
  const about = make(
    "div",
    { className: "about" },
    make("p", { className: "title" }, href ? make("a", { href }, name) : name, ...marks(badges)),
    ...(columns.length > 0 ? told : [told.join(" · ")]).map((line) => make("p", { className: "hint" }, line)),
  );
  if (columns.length === 0) return make("li", {}, about, controls);

  const shown = cells.map(({ lines = [], badges = {} }, index) => {
    const texts = lines.map((line) => line && make("p", {}, line));
    const cell = make("td", {}, make("div", {}, make("p", { className: "title" }, ...marks(badges)), ...texts));
    cell.dataset.label = columns[index + 1];
    return cell;
  });
  return make("tr", {}, make("th", { scope: "row" }, about), ...shown, make("td", {}, controls));
}

/**
 * @param {string} text
 * @param {string[]} columns
 */
function nothing(text, columns) {
  if (columns.length === 0) return make("li", { className: "empty" }, text);
  return make("tr", {}, make("td", { className: "empty", colSpan: columns.length }, text));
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
