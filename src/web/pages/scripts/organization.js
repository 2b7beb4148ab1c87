// The active organization's settings.

import { bindToOrganization, get, post } from "./api.js";
import { ask, confirmThen } from "./dialogs.js";
import { find, leave, reload } from "./dom.js";
import { invalid, typedMetadata } from "./forms.js";
import { brief, editable, parseExactly } from "./json.js";
import { danger, day, panel } from "./lists.js";
import { listRoles, powers } from "./roles.js";

/**
 * @typedef {object} Organization
 * @property {string} id
 * @property {string} name
 * @property {string} slug
 * @property {string | null} metadata JSON text.
 * @property {string} createdAt
 * @property {{ role: string }[]} members
 */

bindToOrganization();

const isOwner = find("#facts", HTMLElement).dataset.owner === "true";
const organizationId = document.body.dataset.organization ?? "";
/** @type {Promise<Organization>} */
const shown = get("organization/get-full-organization", { organizationId });

panel("general", {
  async rows() {
    const { id, name, slug, metadata, createdAt } = await shown;
    return [
      { title: "Name", details: [name] },
      { title: "Short name", details: [slug] },
      { title: "ID", details: [id, `Created ${day(createdAt)}`] },
      { title: "Metadata", details: [brief(parseExactly(metadata ?? "null")) || "None"] },
    ];
  },
  async action() {
    const { name, slug, metadata } = await shown;
    const before = { name, slug, metadata: editable(parseExactly(metadata ?? "null")) };
    // The page is loaded anew, since its bar has the name too.
    return ask("edit", { values: before }, (values) => {
      const data = {
        name: values.name === before.name ? undefined : values.name,
        slug: values.slug === before.slug ? undefined : values.slug,
        metadata: values.metadata === before.metadata ? undefined : (typedMetadata(values.metadata) ?? {}),
      };
      return post("organization/update", { organizationId, data }).then(reload);
    });
  },
});

panel("roles", {
  async rows() {
    const [{ members }, roles] = await Promise.all([shown, listRoles()]);
    return roles.reverse().map((role) => {
      const holders = members.filter((member) => member.role === role.name).length;
      return {
        title: role.name,
        details: powers(role),
        badges: { [holders === 1 ? "1 person" : `${holders} people`]: "plain" },
      };
    });
  },
});

panel("danger", {
  async rows() {
    const organization = await shown;
    /** @type {import("./lists.js").Row[]} */
    const rows = [
      {
        title: "Leave",
        details: ["You lose access, and your API keys here stop working."],
        actions: { "Leave organization": danger(() => quit(organization)) },
      },
    ];
    const deletion = {
      title: "Delete",
      details: ["Removes the organization with its memberships, invitations and API keys. People keep their accounts."],
      actions: { "Delete organization": danger(() => erase(organization)) },
    };
    return isOwner ? [...rows, deletion] : rows;
  },
});

/** @param {Organization} organization */
function quit({ name }) {
  return confirmThen(
    "Leave this organization?",
    `You lose access to ${name}, and your API keys there stop working.`,
    "Leave",
    () => post("organization/leave", { organizationId }).then(() => leave("/auth/account")),
  );
}

/** @param {Organization} organization */
function erase({ name, slug }) {
  const text = `Everyone loses access to ${name} (${slug}), and all of its API keys stop working. This cannot be undone.`;
  return ask("erase", { text, danger: true }, async (typed) => {
    if (typed.slug.trim().toLowerCase().normalize() !== slug.toLowerCase().normalize())
      throw invalid("slug", `Type ${slug}.`);
    await post("organization/delete", { organizationId });
    return leave("/auth/account");
  });
}
