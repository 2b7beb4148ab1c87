// What a platform admin can do to someone else's account.

import { post } from "./api.js";
import { ask, reveal } from "./dialogs.js";
import { danger } from "./lists.js";

/**
 * @typedef {object} User
 * @property {string} id
 * @property {string} name
 * @property {string} email
 * @property {boolean} emailVerified
 * @property {string} createdAt
 * @property {string} role
 * @property {boolean} twoFactorEnabled
 * @property {boolean} banned
 * @property {string | null} banReason
 * @property {string | null} banExpires
 */
/** @typedef {import("./lists.js").Action} Action */

/**
 * Each member holds an action under its label.
 * @param {User} user
 */
export function actionsOn(user) {
  const { id: userId, email } = user;

  /**
   * @param {string} label
   * @param {string} path
   * @param {string} text
   * @param {{ more?: object, harmless?: boolean }} options
   * @returns {Record<string, Action>}
   */
  function confirmed(label, path, text, { more, harmless = false } = {}) {
    const action = async () => {
      const { link } = await ask("confirm", { title: `${label}?`, text, action: label, danger: !harmless }, () =>
        post(`admin/${path}`, { userId, ...more }, `${label}: ${email}`),
      );
      const advice = `Hand it to ${email} in person, or by a channel that you trust. It works once, for an hour.`;
      if (link) await reveal("Reset link", advice, link);
      return `Done for ${email}.`;
    };
    return { [label]: harmless ? action : danger(action) };
  }

  const lift = () =>
    post("admin/unban-user", { userId }, `Lift the suspension of ${email}`).then(() => "The suspension was lifted.");
  return {
    /** @type {Record<string, Action>} */
    suspension: user.banned ? { "Lift suspension": lift } : { Suspend: danger(() => suspend(user)) },
    platformRole:
      user.role === "admin"
        ? confirmed("Remove admin role", "set-role", `${email} can no longer manage users.`, { more: { role: "user" } })
        : confirmed(
            "Make platform admin",
            "set-role",
            `${email} can then manage every user and create organizations.`,
            {
              more: { role: "admin" },
              harmless: true,
            },
          ),
    endSessions: confirmed(
      "End sessions",
      "revoke-user-sessions",
      `${email} is signed out everywhere. Their API keys keep working.`,
    ),
    resetLink: confirmed(
      "Make reset link",
      "create-reset-link",
      `Whoever opens it sets the password of ${email}. Earlier reset links stop working.${
        user.emailVerified
          ? " Their 2FA and wallet stay as they are."
          : " Their address is not verified, so opening it in a new browser also disables their passkeys, keys and wallet."
      }`,
      { harmless: true },
    ),
    resetTwoFactor: confirmed(
      "Reset 2FA",
      "reset-two-factor",
      `${email} is signed out, and loses their sign-in authenticator, backup codes and passkeys. Their wallet stays as it is.`,
    ),
    resetWallet: confirmed(
      "Reset wallet",
      "reset-wallet",
      `${email} is signed out, and loses their wallet PIN, authenticator and recovery codes. Whoever next signs in as them sets new ones. Their 2FA stays as it is.`,
    ),
    recover: confirmed(
      "Recover account",
      "recover-user",
      `${email} loses their password, sessions, passkeys, 2FA, wallet factors, API keys and open invitations. You get a link, and whoever opens it gets the account, its roles and an empty wallet.`,
    ),
    remove: confirmed(
      "Delete user",
      "remove-user",
      `${email} is deleted, with their memberships and API keys. This cannot be undone.`,
    ),
  };
}

/** @param {User} user */
async function suspend({ id: userId, email }) {
  const text = `${email} is signed out, and their API keys stop working.`;
  await ask("ban", { text, danger: true }, ({ banReason, banExpiresIn }) =>
    post("admin/ban-user", { userId, banReason, banExpiresIn: Number(banExpiresIn) }),
  );
  return "The user is suspended.";
}
