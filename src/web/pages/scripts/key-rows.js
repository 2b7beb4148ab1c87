// An API key as a row of a table, marked with what makes it a risk.

import { confirmThen } from "./dialogs.js";
import { brief } from "./json.js";
import { danger, day, when } from "./lists.js";

/**
 * @typedef {object} Key
 * @property {string} id
 * @property {string | null} name
 * @property {string} start
 * @property {string} referenceId
 * @property {string} organizationId
 * @property {boolean} enabled
 * @property {string | null} lastRequest
 * @property {string | null} expiresAt
 * @property {Record<string, string[]> | null} permissions
 * @property {object | null} metadata
 * @property {string[] | null} allowedIps
 * @property {string | null} publicKey
 */

const DAY = 24 * 60 * 60 * 1000;
const IDLE_DAYS = 30;
const SOON_DAYS = 7;

/**
 * @param {Key} key
 * @param {string[]} signsIn The namespaces in which its creator's role reaches a signing route.
 * @param {string} [whose]
 * @returns {import("./lists.js").Row}
 */
export function describeKey(key, signsIn, whose = "") {
  const { start, enabled, lastRequest, expiresAt, permissions, metadata, allowedIps, publicKey } = key;
  const daysLeft = expiresAt ? (Date.parse(expiresAt) - Date.now()) / DAY : Infinity;
  const daysIdle = lastRequest ? Math.floor((Date.now() - Date.parse(lastRequest)) / DAY) : 0;
  const scopes = Object.entries(permissions ?? {}).map(
    ([namespace, actions]) => `${namespace === "*" ? "all namespaces" : namespace}: ${actions.join(", ")}`,
  );
  const addresses = allowedIps ?? [];
  const access = [
    ...(scopes.length > 0 ? scopes : [permissions ? "No permissions" : "All that the role allows"]),
    addresses.length > 0 &&
      `Only from ${addresses.length > 2 ? `${addresses.length} addresses or networks` : addresses.join(", ")}`,
    publicKey && "Needs its private key",
  ];
  return {
    title: nameOf(key),
    badges: { Disabled: !enabled && "plain" },
    details: [whose, `${start}…`, brief(metadata)],
    cells: [
      { badges: { "Can sign": daysLeft > 0 && canSign(permissions, signsIn) && "sign" }, lines: access },
      {
        badges: {
          "Never used": !lastRequest && "warn",
          [`Unused for ${daysIdle} days`]: daysIdle >= IDLE_DAYS && "warn",
        },
        lines: [lastRequest && when(lastRequest)],
      },
      {
        badges: {
          "No expiry": !expiresAt && "warn",
          Expired: daysLeft <= 0 && "bad",
          "Expires soon": daysLeft > 0 && daysLeft <= SOON_DAYS && "warn",
        },
        lines: [expiresAt && day(expiresAt)],
      },
    ],
  };
}

/**
 * @param {Key["permissions"]} permissions
 * @param {string[]} signsIn
 */
export function canSign(permissions, signsIn) {
  /** @param {string} namespace */
  const writes = (namespace) =>
    !permissions ||
    Object.entries(permissions).some(([name, actions]) => [namespace, "*"].includes(name) && actions.includes("write"));
  // No key is admitted on a route without a namespace.
  return signsIn.some((namespace) => namespace !== "*" && writes(namespace));
}

/** @param {Key} key */
export function nameOf(key) {
  return key.name ?? "Unnamed key";
}

/**
 * @param {Key} key
 * @param {() => Promise<unknown>} revoke
 */
export function revoking(key, revoke) {
  return danger(async () => {
    const text = `Whatever uses “${nameOf(key)}” stops working at once. This cannot be undone.`;
    await confirmThen("Revoke this key?", text, "Revoke", revoke);
    return "The key was revoked.";
  });
}
