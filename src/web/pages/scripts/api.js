// Calls to the account API. A stale session or a missing wallet verification is put right on the way.

import "../wallet.js";
import { leave } from "./dom.js";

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
export function post(path, body = {}, walletPrompt) {
  const init = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  return call(path, walletPrompt ? { ...init, walletPrompt } : init);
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
  const answer = await response.json().catch(() => undefined);
  if (response.ok && answer !== undefined) return answer;
  if (!answer?.code) throw new Problem(`The service gave an unexpected answer (${response.status}). Try again.`);

  const problem = new Problem(answer.message, answer.code, answer.data);
  const step = problem.data.location;
  if (step) {
    const here = encodeURIComponent(location.pathname + location.search);
    return leave(`${step}${step.includes("?") ? "&" : "?"}redirectTo=${here}`);
  }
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
