// One's own API keys and, for an owner, everyone else's.

import { bindToOrganization, get, post } from "./api.js";
import { ask, confirmThen, reveal } from "./dialogs.js";
import { all } from "./dom.js";
import { invalid } from "./forms.js";
import { day, panel, viewerId, when } from "./lists.js";

/**
 * @typedef {object} Key
 * @property {string} id
 * @property {string | null} name
 * @property {string} start
 * @property {string} referenceId
 * @property {boolean} enabled
 * @property {string | null} lastRequest
 * @property {string | null} expiresAt
 * @property {Record<string, string[]> | null} permissions
 */

bindToOrganization();

const SHOWN_ONCE = "It is not shown again. Send it in the X-Api-Key header.";

panel("keys", {
  empty: "You have no keys in this organization.",
  async rows() {
    /** @type {{ apiKeys: Key[] }} */
    const { apiKeys } = await get("api-key/list");
    return apiKeys.map((key) => ({
      ...describe(key),
      actions: {
        Rotate: () => rotate(key),
        [key.enabled ? "Disable" : "Enable"]: () => toggle(key),
        Revoke: () => revoke(key, "api-key/delete"),
      },
    }));
  },
  async action() {
    const { key } = await ask("new-key", {}, ({ name, expiresIn }) => {
      const settings = { name, expiresIn: Number(expiresIn) || undefined, permissions: pickedPermissions() };
      return post("api-key/create", settings, `Create the API key “${name}”, which can sign`);
    });
    await reveal("Copy your new key", SHOWN_ONCE, key);
    return "The key was created.";
  },
});

panel("others", {
  empty: "No other member has a key.",
  async rows() {
    /** @type {[{ apiKeys: Key[] }, { members: { userId: string, user: { email: string } }[] }]} */
    const [{ apiKeys }, { members }] = await Promise.all([
      get("organization/list-api-keys"),
      get("organization/list-members"),
    ]);
    const emails = new Map(members.map(({ userId, user }) => [userId, user.email]));
    return apiKeys
      .filter((key) => key.referenceId !== viewerId)
      .map((key) => ({
        ...describe(key, emails.get(key.referenceId)),
        actions: { Revoke: () => revoke(key, "organization/revoke-api-key") },
      }));
  },
});

/**
 * @param {Key} key
 * @param {string} creator
 * @returns {import("./lists.js").Row}
 */
function describe(key, creator = "") {
  const { start, enabled, lastRequest, expiresAt, permissions } = key;
  const expired = expiresAt !== null && new Date(expiresAt) <= new Date();
  const scopes = Object.entries(permissions ?? {}).map(
    ([namespace, actions]) => `${namespace === "*" ? "all namespaces" : namespace}: ${actions.join(", ")}`,
  );
  return {
    title: nameOf(key),
    badges: { Disabled: !enabled && "plain", Expired: expired && "bad" },
    details: [
      creator,
      `${start}…`,
      permissions ? scopes.join("; ") || "No permissions" : "All that the role allows",
      lastRequest ? `Last used ${when(lastRequest)}` : "Never used",
      expiresAt && !expired && `Expires ${day(expiresAt)}`,
    ],
  };
}

/** @param {Key} key */
function nameOf(key) {
  return key.name ?? "Unnamed key";
}

function pickedPermissions() {
  /** @type {Map<string, string[]>} */
  const picked = new Map();
  for (const box of all("#new-key-permissions :checked")) {
    const namespace = box.dataset.namespace ?? "";
    picked.set(namespace, [...(picked.get(namespace) ?? []), box.getAttribute("value") ?? ""]);
  }
  if (picked.size === 0) throw invalid("permissions", "Choose at least one permission.");
  return Object.fromEntries(picked);
}

/** @param {Key} key */
async function rotate(key) {
  const text = `“${nameOf(key)}” gets a new secret, and keeps its permissions.`;
  const rotated = await ask("rotate", { text }, ({ overlap }) =>
    post("api-key/rotate", { keyId: key.id, overlap: Number(overlap) }, `Rotate the API key “${nameOf(key)}”`),
  );
  await reveal("Copy the new secret", SHOWN_ONCE, rotated.key);
  return "The key was rotated.";
}

/** @param {Key} key */
async function toggle(key) {
  await post("api-key/update", { keyId: key.id, enabled: !key.enabled }, `Enable the API key “${nameOf(key)}”`);
  return key.enabled ? "The key is disabled." : "The key is enabled.";
}

/**
 * @param {Key} key
 * @param {string} path
 */
async function revoke(key, path) {
  const text = `Whatever uses “${nameOf(key)}” stops working at once. This cannot be undone.`;
  await confirmThen("Revoke this key?", text, "Revoke", () => post(path, { keyId: key.id }));
  return "The key was revoked.";
}
