// Every user of the platform, for its administrators.

import { get, post } from "./api.js";
import { ask, confirmThen } from "./dialogs.js";
import { find, make } from "./dom.js";
import { formNamed } from "./forms.js";
import { panel, viewerId, when } from "./lists.js";

/**
 * @typedef {object} User
 * @property {string} id
 * @property {string} name
 * @property {string} email
 * @property {string} role
 * @property {boolean} twoFactorEnabled
 * @property {boolean} banned
 * @property {string | null} banReason
 * @property {string | null} banExpires
 */

const PAGE = 25;
const search = find("#search-text", HTMLInputElement);
const [previous, next] = [find("#previous", HTMLElement), find("#next", HTMLElement)];
let offset = 0;
let typing = 0;

const reload = panel("users", {
  empty: "Nobody matches.",
  rows,
  async action() {
    await ask("new-user", {}, (values) => post("admin/create-user", values, `Add the user ${values.email}`));
    return "The user was added.";
  },
});

previous.onclick = () => turnTo(offset - PAGE);
next.onclick = () => turnTo(offset + PAGE);
formNamed("search").onsubmit = (event) => event.preventDefault();
search.oninput = () => {
  clearTimeout(typing);
  typing = setTimeout(() => turnTo(0), 200);
};

/** @param {number} first */
function turnTo(first) {
  offset = Math.max(0, first);
  reload();
}

/** @returns {Promise<import("./lists.js").Row[]>} */
async function rows() {
  const query = { searchValue: search.value, sortBy: "email", limit: String(PAGE), offset: String(offset) };
  /** @type {{ users: User[], total: number }} */
  const { users, total } = await get("admin/list-users", query);
  if (users.length === 0 && offset > 0) {
    offset = Math.max(0, offset - PAGE);
    return rows();
  }
  find("#range", HTMLElement).textContent = total ? `${offset + 1}–${offset + users.length} of ${total}` : "";
  previous.hidden = offset === 0;
  next.hidden = offset + PAGE >= total;
  return users.map((user) => ({
    title: user.name,
    badges: {
      "Platform admin": user.role === "admin" && "plain",
      "No 2FA": !user.twoFactorEnabled && "plain",
      Suspended: user.banned && "bad",
      You: user.id === viewerId && "good",
    },
    details: [user.email, user.banReason, user.banExpires && `Until ${when(user.banExpires)}`],
    actions: user.id === viewerId ? {} : actionsOn(user),
  }));
}

/**
 * @param {User} user
 * @returns {import("./lists.js").Row["actions"]}
 */
function actionsOn(user) {
  const { id: userId, email } = user;
  /** @type {(label: string, path: string, text: string, more?: object) => Record<string, import("./lists.js").Action>} */
  const confirmed = (label, path, text, more) => ({
    async [label]() {
      await confirmThen(`${label}?`, text, label, () =>
        post(`admin/${path}`, { userId, ...more }, `${label}: ${email}`),
      );
      return `Done for ${email}.`;
    },
  });
  return {
    ...(user.banned
      ? { "Lift suspension": () => post("admin/unban-user", { userId }).then(() => "The suspension was lifted.") }
      : { Suspend: () => suspend(user) }),
    ...confirmed(
      "End sessions",
      "revoke-user-sessions",
      `${email} is signed out everywhere. Their API keys keep working.`,
    ),
    Passkeys: () => removePasskey(user),
    ...(user.twoFactorEnabled &&
      confirmed(
        "Reset 2FA",
        "reset-two-factor",
        `${email} is signed out, and loses their sign-in authenticator, backup codes and passkeys. Their wallet stays as it is.`,
      )),
    ...confirmed(
      "Reset wallet",
      "reset-wallet",
      `${email} is signed out, and loses their wallet PIN, authenticator and recovery codes. Whoever next signs in as them sets new ones. Their 2FA stays as it is.`,
    ),
    ...(user.role === "admin"
      ? confirmed("Remove admin role", "set-role", `${email} can no longer manage users.`, { role: "user" })
      : confirmed("Make platform admin", "set-role", `${email} can then manage every user and create organizations.`, {
          role: "admin",
        })),
    ...confirmed(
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

/** @param {User} user */
async function removePasskey({ id: userId, email }) {
  /** @type {{ passkeys: { id: string, name: string | null, createdAt: string }[] }} */
  const { passkeys } = await post("admin/list-user-passkeys", { userId });
  if (passkeys.length === 0) return `${email} has no passkey.`;
  const choices = passkeys.map(({ id, name, createdAt }, index) =>
    make(
      "label",
      { className: "check" },
      make("input", { type: "radio", name: "id", value: id, defaultChecked: index === 0 }),
      make("span", {}, make("bdi", {}, name ?? "Unnamed"), ` · added ${when(createdAt)}`),
    ),
  );
  find("#passkey-choices", HTMLElement).replaceChildren(...choices);
  const text = `Each of these signs in as ${email}. Removing one also signs them out everywhere.`;
  await ask("user-passkeys", { text, danger: true }, ({ id }) => post("admin/remove-user-passkey", { userId, id }));
  return "The passkey was removed.";
}
