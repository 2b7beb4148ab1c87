// What another tab may have done since this page was loaded.

import { get } from "./api.js";
import { leave, reload } from "./dom.js";

/** Goes on if this page's step was done meanwhile, which is when the gateway would no longer show it. */
export async function skipIfDone() {
  const answer = await fetch(location.href, { method: "HEAD", redirect: "manual" }).catch(() => undefined);
  if (answer?.type === "opaqueredirect") await reload();
}

/**
 * Goes on if this person has signed in meanwhile. A second sign-in would end the other tab's session.
 * @param {string} email
 */
export async function skipIfSignedIn(email) {
  const current = await get("get-session");
  if (current && folded(current.user.email) === folded(email)) await leave();
}

/** @param {string} email */
function folded(email) {
  const [name, domain] = email.trim().toLowerCase().normalize().split("@");
  return `${name}@${URL.canParse(`https://${domain}`) ? new URL(`https://${domain}`).hostname : domain}`;
}
