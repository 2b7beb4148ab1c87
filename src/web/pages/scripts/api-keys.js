// One's own API keys and, for an owner, everyone else's.

import { bindToOrganization, get, post } from "./api.js";
import { ask, reveal } from "./dialogs.js";
import { all } from "./dom.js";
import { invalid, typedMetadata } from "./forms.js";
import { editable } from "./json.js";
import { canSign, describeKey, nameOf, revoking } from "./key-rows.js";
import { panel, viewerId } from "./lists.js";
import { listRoles } from "./roles.js";

/** @typedef {import("./key-rows.js").Key} Key */
/** @typedef {import("./forms.js").Values} Values */
/** @typedef {{ userId: string, role: string, user: { email: string } }} Member */

bindToOrganization();

const SHOWN_ONCE = "It is not shown again. Send it in the X-Api-Key header.";

/** How each field of the two forms is sent. @type {Record<string, (typed: string) => unknown>} */
const FIELDS = {
  name: (typed) => typed,
  expiresIn: (typed) => Number(typed) || null,
  allowedIps: (typed) => typed.split(/[\s,;]+/).filter(Boolean),
  publicKey: (typed) => typed.trim() || null,
  metadata: typedMetadata,
};

panel("keys", {
  empty: "You have no keys in this organization.",
  async rows() {
    /** @type {[{ apiKeys: Key[] }, string[]]} */
    const [{ apiKeys }, signsIn] = await Promise.all([get("api-key/list"), whereOwnRoleSigns()]);
    return apiKeys.map((key) => ({
      ...describeKey(key, signsIn),
      actions: {
        Edit: () => edit(key),
        Rotate: () => rotate(key),
        [key.enabled ? "Disable" : "Enable"]: () => toggle(key),
        Revoke: revoking(key, () => post("api-key/delete", { keyId: key.id })),
      },
    }));
  },
  async action() {
    const { key } = await ask("new-key", {}, async (values) => {
      const permissions = pickedPermissions();
      const power = canSign(permissions, await whereOwnRoleSigns()) ? "sign" : "write";
      const prompt = `Create the API key “${values.name}”, which can ${power}`;
      return post("api-key/create", { ...changed(values, {}), permissions }, prompt);
    });
    await reveal("Copy your new key", SHOWN_ONCE, key);
    return "The key was created.";
  },
});

panel("others", {
  empty: "No other member has a key.",
  async rows() {
    /** @type {[{ apiKeys: Key[] }, { members: Member[] }, import("./roles.js").Role[]]} */
    const [{ apiKeys }, { members }, roles] = await Promise.all([
      get("organization/list-api-keys"),
      get("organization/list-members"),
      listRoles(),
    ]);
    const byId = new Map(members.map((member) => [member.userId, member]));
    return apiKeys
      .filter((key) => key.referenceId !== viewerId)
      .map((key) => {
        const creator = byId.get(key.referenceId);
        return {
          ...describeKey(key, roles.find(({ name }) => name === creator?.role)?.signsIn ?? [], creator?.user.email),
          actions: { Revoke: revoking(key, () => post("organization/revoke-api-key", { keyId: key.id })) },
        };
      });
  },
});

async function whereOwnRoleSigns() {
  const [{ role }, roles] = await Promise.all([get("organization/get-active-member-role"), listRoles()]);
  return roles.find(({ name }) => name === role)?.signsIn ?? [];
}

/**
 * Only what was edited is sent, so that a form undoes nobody else's change.
 * @param {Values} values
 * @param {Values} before
 */
function changed(values, before) {
  const edited = Object.entries(FIELDS).filter(([name]) => values[name] !== (before[name] ?? ""));
  return Object.fromEntries(edited.map(([name, read]) => [name, read(values[name])]));
}

/** @param {Key} key */
async function edit(key) {
  const before = {
    name: key.name ?? "",
    expiresIn: "same",
    allowedIps: (key.allowedIps ?? []).join("\n"),
    publicKey: key.publicKey ?? "",
    metadata: editable(key.metadata),
  };
  await ask("edit-key", { values: before }, (values) =>
    post(
      "api-key/update",
      { keyId: key.id, ...changed(values, before) },
      `Loosen the limits of the API key “${nameOf(key)}”`,
    ),
  );
  return "The key was changed.";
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
