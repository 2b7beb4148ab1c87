// Every user of the platform, for its administrators.

import { get, post } from "./api.js";
import { ask } from "./dialogs.js";
import { find } from "./dom.js";
import { formNamed } from "./forms.js";
import { panel, viewerId, when } from "./lists.js";
import { actionsOn } from "./user-actions.js";

/** @typedef {import("./user-actions.js").User} User */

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
    href: `/auth/user?${new URLSearchParams({ id: user.id })}`,
    badges: {
      "Platform admin": user.role === "admin" && "plain",
      "No 2FA": !user.twoFactorEnabled && "warn",
      Suspended: user.banned && "bad",
      You: user.id === viewerId && "good",
    },
    details: [user.email, user.banReason, user.banExpires && `Until ${when(user.banExpires)}`],
    actions: user.id === viewerId ? {} : menuOf(user),
  }));
}

/** @param {User} user */
function menuOf(user) {
  const { platformRole, suspension, endSessions, resetTwoFactor, resetWallet, remove } = actionsOn(user);
  const twoFactor = user.twoFactorEnabled ? resetTwoFactor : {};
  return { ...platformRole, ...suspension, ...endSessions, ...twoFactor, ...resetWallet, ...remove };
}
