// Trips to a single sign-on provider.

import { post } from "./api.js";
import { shortened } from "./links.js";

/** A return address travels to the provider and back, so a longer one stays in the browser. */
const LONGEST = 600;
const CONFIRMED = "/auth/signed-in?step=confirmed";

/** Tells a page that its session was made fresh in another window. */
export const confirmations = new BroadcastChannel("dalp confirmed");

/** @param {{ providerId: string } | { email: string }} choice */
export function signInAtProvider(choice) {
  const [destination, fragment] = (document.body.dataset.destination ?? "/").split(/(?=#)(.*)/s);
  const hash = fragment || location.hash;
  /** @param {string} link */
  const by = (link) => `/auth/signed-in?redirectTo=${encodeURIComponent(link)}`;
  const whole = by(destination) + hash;
  const callbackURL = whole.length > LONGEST ? by(shortened(destination + hash, 0)) : whole;
  return depart("sign-in/sso", { ...choice, callbackURL });
}

/** @param {string} providerId */
export function linkProvider(providerId) {
  return depart("sso/link", { providerId, callbackURL: location.pathname });
}

/** Uses another window, so that this page keeps what was typed into it. */
export async function confirmAtProvider() {
  const other = window.open("", "dalp-confirm", "popup,width=520,height=720");
  if (!other) return depart("sso/reauthenticate", { callbackURL: location.pathname + location.search + location.hash });
  try {
    other.location = (await post("sso/reauthenticate", { callbackURL: CONFIRMED })).url;
  } catch (error) {
    other.close();
    throw error;
  }
}

/**
 * @param {string} path
 * @param {object} body
 * @returns {Promise<never>}
 */
async function depart(path, body) {
  location.assign((await post(path, body)).url);
  return new Promise(() => {});
}

if (location.pathname + location.search === CONFIRMED) {
  confirmations.postMessage("");
  window.close();
}
