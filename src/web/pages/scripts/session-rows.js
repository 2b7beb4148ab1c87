// Sessions and trusted devices as rows of a list.

import { find } from "./dom.js";
import { when } from "./lists.js";

/** @typedef {{ id: string, userAgent: string, ipAddress: string, createdAt: string, expiresAt: string }} Device */

// In this order, since browsers claim to be those they descend from.
const BROWSERS = { Edg: "Edge", OPR: "Opera", Firefox: "Firefox", Chrome: "Chrome", Safari: "Safari" };
const SYSTEMS = {
  Android: "Android",
  iPhone: "iPhone",
  iPad: "iPad",
  Windows: "Windows",
  Mac: "macOS",
  Linux: "Linux",
};

/** A list needs a fresh session, and merely opening the page should not ask for a password. */
let isShown = find("#facts", HTMLElement).dataset.fresh === "true";

/**
 * @param {string} title Of the one row that stands in for the list until it is asked for.
 * @param {() => Promise<import("./lists.js").Row[]>} rows
 * @param {() => unknown} reload
 * @returns {Promise<import("./lists.js").Row[]>}
 */
export async function onceConfirmed(title, rows, reload) {
  const show = async () => {
    isShown = true;
    return undefined;
  };
  if (!isShown) return [{ title, details: ["Confirm it is you to see them."], actions: { Show: show } }];
  return rows().catch((error) => {
    isShown = false;
    reload();
    throw error;
  });
}

/** @param {Device & { deviceClient?: string }} session */
export function describeSession({ userAgent, ipAddress, createdAt, deviceClient }) {
  return {
    title: deviceClient ?? describeBrowser(userAgent),
    details: [ipAddress, `Signed in ${when(createdAt)}`, deviceClient ? "Approved from a browser" : null],
  };
}

/** @param {string} userAgent */
export function describeBrowser(userAgent) {
  /** @param {Record<string, string>} names */
  const pick = (names) => Object.entries(names).find(([mark]) => userAgent.includes(mark))?.[1];
  return [pick(BROWSERS), pick(SYSTEMS)].filter(Boolean).join(" on ") || userAgent || "Unknown device";
}
