// Calls to the account API. A stale session or a missing wallet verification is put right on the way.

import "../wallet.js";
import { leave } from "./dom.js";
import { parseExactly } from "./json.js";
import { returningTo } from "./links.js";

/** @typedef {{ field?: string, location?: string, retryAfter?: number }} Details */

/** A refusal, in words that can be shown. */
export class Problem extends Error {
  /**
   * @param {string} message
   * @param {string} code
   * @param {Details} data
   */
  constructor(message, code = "", data = {}) {
    super(message);
    this.code = code;
    this.data = data;
  }
}

/** The person closed a dialog that the call needed. There is nothing to tell them. */
export class Cancelled extends Error {}

/** @type {(() => Promise<unknown>) | undefined} */
let refreshSession;

/** @param {() => Promise<unknown>} ask Resolves once the session is fresh again. */
export function whenStale(ask) {
  refreshSession = ask;
}

/**
 * @param {string} path
 * @param {Record<string, string>} [query]
 */
export function get(path, query) {
  return call(query ? `${path}?${new URLSearchParams(query)}` : path, {});
}

/**
 * @param {string} path
 * @param {object} body
 * @param {string} [walletPrompt] What the wallet dialog says is being approved, should it open.
 */
export async function post(path, body = {}, walletPrompt) {
  if (path !== "sign-out") await checkViewer();
  const init = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  return call(path, walletPrompt ? { ...init, walletPrompt } : init);
}

let bound = false;

/** For a page whose changes all go to the active organization. */
export function bindToOrganization() {
  bound = true;
}

/** Tabs share one cookie, so a change could otherwise land on an account or organization that the page does not show. */
async function checkViewer() {
  const { user, organization } = document.body.dataset;
  const current = user && (await get("get-session"));
  if (!current) return;
  if (current.user.id !== user) {
    throw new Problem(`Another tab has signed in as ${current.user.email}. Nothing was changed. Reload this page.`);
  }
  if (bound && current.session.activeOrganizationId !== organization) {
    throw new Problem("Another tab has switched the organization. Nothing was changed. Reload this page.");
  }
}

/**
 * @param {string} path
 * @param {RequestInit & { walletPrompt?: string }} init
 * @returns {Promise<any>}
 */
async function call(path, init) {
  const response = await fetch(`/api/auth/${path}`, init).catch(() => {
    throw new Problem("The service cannot be reached. Check your connection and try again.");
  });
  const answer = await response
    .text()
    .then(parseExactly)
    .catch(() => undefined);
  if (response.ok && answer !== undefined) return answer;
  if (!answer?.code) throw new Problem(`The service gave an unexpected answer (${response.status}). Try again.`);

  const problem = new Problem(answer.message, answer.code, answer.data);
  const step = problem.data.location;
  if (step) return leave(returningTo(step, location.pathname + location.search));
  if (problem.code === "SESSION_NOT_FRESH" && refreshSession) {
    await refreshSession();
    return call(path, init);
  }
  // The wallet dialog has shown these already, and was then closed.
  if (["WALLET_VERIFICATION_REQUIRED", "WALLET_VERIFICATION_FAILED", "WALLET_LOCKED"].includes(problem.code)) {
    throw new Cancelled();
  }
  throw problem;
}
