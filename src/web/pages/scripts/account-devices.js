// The account page's sessions and trusted devices.

import { get, post } from "./api.js";
import { find, leave } from "./dom.js";
import { day, panel, when } from "./lists.js";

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

/** The list needs a fresh session, and merely opening the page should not ask for a password. */
let listSessions = find("#facts", HTMLElement).dataset.fresh === "true";

const reloadSessions = panel("sessions", {
  async rows() {
    if (!listSessions) return [concealed()];
    /** @type {[(Device & { deviceClient?: string })[], { session: { id: string } } | null]} */
    const [sessions, current] = await Promise.all([get("list-sessions"), get("get-session")]).catch((error) => {
      listSessions = false;
      reloadSessions();
      throw error;
    });
    const { id: currentId } = (current ?? (await leave(location.href))).session;
    return sessions.map(({ id, userAgent, ipAddress, createdAt, deviceClient }) => ({
      title: deviceClient ?? describe(userAgent),
      details: [ipAddress, `Signed in ${when(createdAt)}`, deviceClient && "Approved from a browser"],
      badges: { "This device": id === currentId && "good" },
      actions: {
        "Sign out":
          id !== currentId && (() => post("revoke-session", { token: id }).then(() => "That session has ended.")),
      },
    }));
  },
  action: () => post("revoke-other-sessions").then(() => "You were signed out everywhere else."),
});

const reloadTrusted = panel("devices", {
  empty: "No device is trusted.",
  async rows() {
    /** @type {Device[]} */
    const devices = await get("two-factor/list-trusted-devices");
    return devices.map(({ id, userAgent, ipAddress, expiresAt }) => ({
      title: describe(userAgent),
      details: [ipAddress, `Trusted until ${day(expiresAt)}`],
      actions: {
        "Stop trusting": () => post("two-factor/revoke-trusted-device", { id }).then(() => "It is no longer trusted."),
      },
    }));
  },
});

export function reloadDevices() {
  reloadSessions();
  reloadTrusted();
}

/** @returns {import("./lists.js").Row} */
function concealed() {
  const show = async () => {
    listSessions = true;
    return undefined;
  };
  return { title: "Your sessions", details: ["Confirm it is you to see them."], actions: { Show: show } };
}

/** @param {string} userAgent */
function describe(userAgent) {
  /** @param {Record<string, string>} names */
  const pick = (names) => Object.entries(names).find(([mark]) => userAgent.includes(mark))?.[1];
  return [pick(BROWSERS), pick(SYSTEMS)].filter(Boolean).join(" on ") || userAgent || "Unknown device";
}
