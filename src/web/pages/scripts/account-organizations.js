// The account page's organizations. A change loads the page anew, since its navigation depends on them.

import { get, post } from "./api.js";
import { ask, confirmThen } from "./dialogs.js";
import { leave } from "./dom.js";
import { formNamed, suggestSlug } from "./forms.js";
import { danger, day, panel } from "./lists.js";

/** @typedef {{ id: string, name: string, slug: string }} Organization */
/** @typedef {{ link: string, organizationName: string, role: string, expiresAt: string }} Invitation */

const reload = () => leave(location.href);

suggestSlug(formNamed("create"));

panel("organizations", {
  empty: "You belong to no organization yet.",
  async rows() {
    /** @type {[Organization[], Invitation[], any]} */
    const [organizations, invitations, current] = await Promise.all([
      get("organization/list"),
      get("organization/list-user-invitations"),
      get("get-session"),
    ]);
    const active = current?.session.activeOrganizationId;
    return [...organizations.map((it) => joined(it, it.id === active)), ...invitations.map(offered)];
  },
  action: () => ask("create", {}, (values) => post("organization/create", values).then(reload)),
});

/**
 * @param {Organization} organization
 * @param {boolean} active
 * @returns {import("./lists.js").Row}
 */
function joined({ id: organizationId, name, slug }, active) {
  const text = `You lose access to ${name}, and your API keys there stop working.`;
  const quit = () => post("organization/leave", { organizationId }).then(reload);
  return {
    title: name,
    details: [slug],
    badges: { Active: active && "good" },
    actions: {
      Switch: !active && (() => post("organization/set-active", { organizationId }).then(reload)),
      Leave: danger(() => confirmThen("Leave this organization?", text, "Leave", quit)),
    },
  };
}

/**
 * @param {Invitation} invitation
 * @returns {import("./lists.js").Row}
 */
function offered({ link, organizationName, role, expiresAt }) {
  return {
    title: organizationName,
    details: [`As ${role}`, `Open until ${day(expiresAt)}`],
    badges: { Invited: "plain" },
    actions: { View: () => leave(`${link}&redirectTo=%2Fauth%2Faccount`) },
  };
}
