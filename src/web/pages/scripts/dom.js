// Finding and making elements. Text only ever enters the page as text nodes.

/** @typedef {Node | string | false | null | undefined} Child */

/**
 * An element that the page's template must have.
 * @template {Element} Kind
 * @param {string} selector
 * @param {new () => Kind} kind
 * @param {ParentNode} within
 */
export function find(selector, kind, within = document) {
  const found = within.querySelector(selector);
  if (found instanceof kind) return found;
  throw new Error(`The page has no ${selector}.`);
}

/**
 * @param {string} selector
 * @param {ParentNode} within
 * @returns {HTMLElement[]}
 */
export function all(selector, within = document) {
  return [...within.querySelectorAll(selector)].filter((found) => found instanceof HTMLElement);
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 * @param {...Child} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.flatMap((child) => child || []));
  return element;
}

/**
 * Shows one of a card's steps in place of the others.
 * @param {string} id
 */
export function showStep(id) {
  const step = find(`#${id}`, HTMLElement);
  for (const other of all("main > [id]")) other.hidden = other !== step;
  const heading = find("h1", HTMLElement, step);
  heading.tabIndex = -1;
  // Where there is something to read or scan first, a phone's keyboard must not cover it.
  const field = step.querySelector("[data-qr], [data-codes]") ? undefined : all("input:not([hidden])", step)[0];
  (field ?? heading).focus();
}

/**
 * Leaves for an address that the server has checked. Browsers keep a deep link's fragment through
 * redirects, so it is here, and is passed on.
 * @param {string} [address]
 * @returns {Promise<never>} Never settles, so that a form stays busy until the next page is there.
 */
export function leave(address = document.body.dataset.destination ?? "/") {
  const url = new URL(address, location.href);
  url.hash ||= location.hash;
  const onlyScrolls = url.href.split("#")[0] === location.href.split("#")[0];
  if (onlyScrolls) return reload();
  location.replace(url);
  return new Promise(() => {});
}

/** @returns {Promise<never>} */
export function reload() {
  location.reload();
  return new Promise(() => {});
}

/** Whether a set-up was loaded at its last step, the codes. */
export const onCodesStep = new URLSearchParams(location.search).get("step") === "codes";

/** The gateway counts a set-up as done before its codes are stored, and would send a reload onward. */
export function markCodesStep() {
  if (new URLSearchParams(location.search).get("step") === "codes") return;
  history.replaceState(null, "", `${location.search || "?"}&step=codes${location.hash}`);
}

let toastTimer = 0;

/** @param {string} message */
export function toast(message) {
  const element = find("#toast", HTMLElement);
  element.textContent = message;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => element.replaceChildren(), 6000);
}
