// A wallet factor that was shown and is not yet confirmed. The gateway holds one at a time, and so do all tabs.

import { Problem, post } from "./api.js";
import { begin, forget, resume } from "./kept.js";

const NAME = "wallet";
/** As long as the gateway waits for the confirmation. */
const MINUTES = 10;

export const openSetup = () => resume(NAME);

/** Any other change of factors voids it. */
export const forgetSetup = () => forget(NAME);

/**
 * @param {string} path
 * @param {object} body
 * @param {string} walletPrompt
 */
export async function beginSetup(path, body, walletPrompt) {
  return begin(NAME, await post(`wallet/${path}`, body, walletPrompt), MINUTES);
}

/**
 * @param {import("./kept.js").Step} step
 * @param {string} path
 * @param {object} body
 */
export async function finishSetup(step, path, body) {
  if (step.isFinished()) return;
  try {
    // The gateway would confirm the newer codes, which are not the ones that this person has stored.
    if (step.isReplaced()) throw new Problem("This set-up was replaced in another tab.", "WALLET_SETUP_NOT_FOUND");
    await post(`wallet/${path}`, body);
  } catch (error) {
    if (error instanceof Problem && error.code === "WALLET_SETUP_NOT_FOUND") step.drop();
    throw error;
  }
  step.finish();
}
