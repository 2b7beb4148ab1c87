// The account page's sessions and trusted devices.

import { get, post } from "./api.js";
import { find, leave } from "./dom.js";
import { danger, day, panel } from "./lists.js";
import { describeBrowser, describeSession, onceConfirmed } from "./session-rows.js";

/** @typedef {import("./session-rows.js").Device} Device */

/** @type {() => Promise<void>} */
const reloadSessions = panel("sessions", {
  rows: () => onceConfirmed("Your sessions", sessionRows, () => reloadSessions()),
  action: () => post("revoke-other-sessions").then(() => "You were signed out everywhere else."),
});
find("#sessions-action", HTMLElement).classList.add("danger");

const reloadTrusted = panel("devices", {
  empty: "No device is trusted.",
  async rows() {
    /** @type {Device[]} */
    const devices = await get("two-factor/list-trusted-devices");
    return devices.map(({ id, userAgent, ipAddress, expiresAt }) => ({
      title: describeBrowser(userAgent),
      details: [ipAddress, `Trusted until ${day(expiresAt)}`],
      actions: {
        "Stop trusting": danger(() =>
          post("two-factor/revoke-trusted-device", { id }).then(() => "It is no longer trusted."),
        ),
      },
    }));
  },
});

export function reloadDevices() {
  reloadSessions();
  reloadTrusted();
}

/** @returns {Promise<import("./lists.js").Row[]>} */
async function sessionRows() {
  /** @type {[Device[], { session: { id: string } } | null]} */
  const [sessions, current] = await Promise.all([get("list-sessions"), get("get-session")]);
  const { id: currentId } = (current ?? (await leave(location.href))).session;
  return sessions.map((session) => {
    const end = () => post("revoke-session", { token: session.id }).then(() => "That session has ended.");
    return {
      ...describeSession(session),
      badges: { "This device": session.id === currentId && "good" },
      actions: { "Sign out": session.id !== currentId && danger(end) },
    };
  });
}
