// Calls to the gateway's own API under /_gateway/api/, whoever keeps the accounts.

import { Cancelled, Problem } from "./api.js";
import { find, leave } from "./dom.js";
import { returningTo } from "./links.js";

// Tabs share one cookie. Naming the organization keeps a call from landing on one that the page does not show.
const { organization } = find("main", HTMLElement).dataset;
/** @type {Record<string, string>} */
const named = organization ? { "X-Organization-Id": organization } : {};

/**
 * @param {string} path
 * @param {Record<string, string>} [query]
 */
export async function get(path, query) {
  return (await send(query ? `${path}?${new URLSearchParams(query)}` : path)).json();
}

/**
 * @param {string} path
 * @param {object} body
 * @param {string} [walletPrompt] What the wallet dialog says is being approved, should it open.
 */
export async function post(path, body = {}, walletPrompt) {
  const headers = { ...named, "Content-Type": "application/json" };
  return (await send(path, { method: "POST", headers, body: JSON.stringify(body), walletPrompt })).json();
}

/**
 * The answer, unless it is a refusal.
 * @param {string} path
 * @param {RequestInit & { walletPrompt?: string }} init
 * @returns {Promise<Response>}
 */
export async function send(path, init = { headers: named }) {
  const response = await fetch(`/_gateway/api/${path}`, init).catch(() => {
    throw new Problem("The service cannot be reached. Check your connection and try again.");
  });
  if (response.ok) return response;
  const answer = await response.json().catch(() => undefined);
  if (!answer?.code) throw new Problem(`The service gave an unexpected answer (${response.status}). Try again.`);
  if (answer.data?.location) return leave(returningTo(answer.data.location, location.pathname + location.search));
  // The wallet dialog has shown these already, and was then closed.
  if (["WALLET_VERIFICATION_REQUIRED", "WALLET_VERIFICATION_FAILED", "WALLET_LOCKED"].includes(answer.code)) {
    throw new Cancelled();
  }
  throw new Problem(answer.message, answer.code, answer.data);
}
