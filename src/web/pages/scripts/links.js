// Return addresses. A long one stays in the browser, since it grows each time it is put in a query.

import { load, save } from "./kept.js";

const LONGEST = 2000;
const KEPT_MINUTES = 24 * 60;

/**
 * The address of `page`, told to lead on to `link`.
 * @param {string} page
 * @param {string} link
 */
export function returningTo(page, link) {
  return `${page}${page.includes("?") ? "&" : "?"}redirectTo=${encodeURIComponent(shortened(link))}`;
}

/**
 * `link`, or a short address that leads to it in this browser.
 * @param {string} link
 */
export function shortened(link, longest = LONGEST) {
  if (link.length <= longest || !link.startsWith("/")) return link;
  const id = crypto.randomUUID();
  save(`link ${id}`, { link }, KEPT_MINUTES);
  return `/auth/return?link=${id}`;
}

/** @param {string} id */
export function keptLink(id) {
  const link = load(`link ${id}`)?.link;
  // Joined as text, so that not even `//host` leaves this origin.
  return link?.startsWith("/") ? location.origin + link : undefined;
}
