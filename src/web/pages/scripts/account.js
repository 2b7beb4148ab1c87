// The account page: the profile, the password, two-factor authentication and passkeys.

import "./account-organizations.js";
import "./account-wallet.js";
import { reloadDevices } from "./account-devices.js";
import { get, post } from "./api.js";
import { ask, confirmThen } from "./dialogs.js";
import { all, find, leave } from "./dom.js";
import { formNamed } from "./forms.js";
import { begin, forget, resume } from "./kept.js";
import { danger, day, panel } from "./lists.js";
import { registerPasskey } from "./passkeys.js";
import { showCodes } from "./secrets.js";
import { linkProvider } from "./sso.js";

const facts = find("#facts", HTMLElement).dataset;
const required = facts.twoFactorRequired === "true";

panel("profile", {
  async rows() {
    const { user } = (await get("get-session")) ?? (await leave(location.href));
    const on = user.twoFactorEnabled;
    return [
      { title: "Name", details: [user.name], actions: { Change: () => rename(user.name) } },
      {
        title: "E-mail address",
        details: [user.email],
        badges: { Verified: user.emailVerified && "good" },
        actions: { Verify: !user.emailVerified && facts.mail === "true" && verifyEmail },
      },
      ...(user.hasPassword ? [{ title: "Password", actions: { Change: changePassword } }] : []),
      ...singleSignOn(),
      {
        title: "Two-factor authentication",
        details: ["A code from your authenticator app when you sign in."],
        badges: on ? { On: "good" } : { Off: "plain" },
        actions: on
          ? { "New backup codes": replaceBackupCodes, [required ? "Replace" : "Turn off"]: danger(turnOffTwoFactor) }
          : { "Set up": () => leave(facts.twoFactorSetup) },
      },
    ];
  },
});

panel("passkeys", {
  empty: "You have no passkeys.",
  async rows() {
    /** @type {{ id: string, name: string | null, createdAt: string, backedUp: boolean }[]} */
    const passkeys = await get("passkey/list-user-passkeys");
    return passkeys.map(({ id, name, createdAt, backedUp }) => ({
      title: name ?? "Passkey",
      details: [`Added ${day(createdAt)}`, backedUp && "Synced between devices"],
      actions: {
        Rename: () => renamePasskey(id, name ?? ""),
        Remove: danger(() => removePasskey(id, name ?? "This passkey")),
      },
    }));
  },
  async action() {
    await ask("naming", { title: "Name the new passkey", action: "Continue" }, ({ name }) => registerPasskey(name));
    return "The passkey was added.";
  },
});

resume("backup codes").then((step) => step && storeBackupCodes(step));

/** @returns {import("./lists.js").Row[]} */
function singleSignOn() {
  const [title, { provider }] = ["Single sign-on", document.body.dataset];
  if (provider) return [{ title, details: [`You sign in with ${provider}.`], badges: { Linked: "good" } }];
  return all("[data-linkable]").map(({ dataset: { linkable = "", label } }) => ({
    title,
    details: [`Sign in with ${label}. Your groups there then set your role.`],
    actions: { Link: () => linkProvider(linkable) },
  }));
}

/** @param {string} name */
async function rename(name) {
  await ask("naming", { title: "Change your name", action: "Save", values: { name } }, (to) => post("update-user", to));
  return "Your name was changed.";
}

async function verifyEmail() {
  await post("send-verification-email", { callbackURL: "/auth/account" });
  return "A link is on its way. Open it in this browser.";
}

async function changePassword() {
  await ask("change-password", {}, ({ currentPassword, newPassword, others }) =>
    post("change-password", { currentPassword, newPassword, revokeOtherSessions: others === "on" }),
  );
  reloadDevices();
  return "Your password was changed.";
}

async function replaceBackupCodes() {
  const wording = {
    title: "Make new backup codes",
    text: "Your present backup codes stop working.",
    action: "Continue",
  };
  const { backupCodes } = await ask("with-password", wording, (proof) =>
    post("two-factor/generate-backup-codes", proof),
  );
  await storeBackupCodes(await begin("backup codes", backupCodes));
  return "Your backup codes were replaced.";
}

/** @param {import("./kept.js").Step} step */
async function storeBackupCodes({ value, finish }) {
  showCodes(formNamed("store"), value, "backup-codes");
  const text = "Keep them where you can reach them without your phone. They are not shown again.";
  await ask("store", { title: "Store your backup codes", text, insist: true }, finish);
}

async function turnOffTwoFactor() {
  const [title, next] = required
    ? ["Replace your authenticator", "You set up the new one next."]
    : ["Turn off two-factor authentication", "Your password alone will sign you in."];
  const text = `Your present authenticator and backup codes stop working. ${next}`;
  await ask("with-password", { title, text, action: "Continue", danger: true }, (proof) =>
    post("two-factor/disable", proof),
  );
  forget("backup codes");
  if (required) await leave(facts.twoFactorSetup);
  reloadDevices();
  return "Two-factor authentication is off.";
}

/**
 * @param {string} id
 * @param {string} name
 */
async function renamePasskey(id, name) {
  const wording = { title: "Rename the passkey", action: "Save", values: { name } };
  await ask("naming", wording, (to) => post("passkey/update-passkey", { id, ...to }));
  return "The passkey was renamed.";
}

/**
 * @param {string} id
 * @param {string} name
 */
async function removePasskey(id, name) {
  const text = `${name} will no longer sign you in.`;
  await confirmThen("Remove this passkey?", text, "Remove", () => post("passkey/delete-passkey", { id }));
  return "The passkey was removed.";
}
