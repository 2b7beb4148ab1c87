// An organization's members and invitations.

import { bindToOrganization, get, post } from "./api.js";
import { ask, confirmThen, reveal } from "./dialogs.js";
import { find, leave } from "./dom.js";
import { danger, day, panel, viewerId, when } from "./lists.js";
import { listRoles, offerRoles } from "./roles.js";

/** @typedef {{ id: string, userId: string, role: string, createdAt: string, user: { name: string, email: string } }} Member */
/** @typedef {{ id: string, link: string | null, email: string, role: string, status: string, expiresAt: string }} Invitation */

bindToOrganization();

const sendsMail = find("#facts", HTMLElement).dataset.mail === "true";

const reloadInvitations = panel("invitations", {
  empty: "Nobody is waiting to join.",
  async rows() {
    /** @type {Invitation[]} */
    const invitations = await get("organization/list-invitations");
    const open = invitations.filter(
      ({ status, expiresAt }) => status === "pending" && new Date(expiresAt) > new Date(),
    );
    return open.map((invitation) => ({
      title: invitation.email,
      badges: { [invitation.role]: "plain" },
      details: [`Open until ${when(invitation.expiresAt)}`],
      actions: {
        // The gateway withholds a link that leads to signing. A new one takes the wallet.
        "Show link": invitation.link !== null && (() => showLink(invitation, false)),
        [sendsMail ? "Resend" : "New link"]: async () => showLink(await invite(invitation, true), sendsMail),
        Withdraw: danger(() => withdraw(invitation)),
      },
    }));
  },
});

panel("members", {
  async rows() {
    /** @type {[{ members: Member[] }, import("./roles.js").Role[]]} */
    const [{ members }, roles] = await Promise.all([get("organization/list-members"), listRoles()]);
    // Someone whose role has left the config must still be manageable.
    const above = roles.filter(({ grantable }) => !grantable).map(({ name }) => name);
    return members.map((member) => ({
      title: member.user.name,
      badges: { [member.role]: "plain", You: member.userId === viewerId && "good" },
      details: [member.user.email, `Joined ${day(member.createdAt)}`],
      actions: above.includes(member.role)
        ? {}
        : {
            "Change role": () => changeRole(member),
            Remove: member.userId !== viewerId && danger(() => remove(member)),
          },
    }));
  },
  async action() {
    offerRoles("invite", await grantableRoles());
    const invitation = await ask("invite", {}, ({ email, role }) => invite({ email, role }, false));
    reloadInvitations();
    return showLink(invitation, sendsMail);
  },
});

async function grantableRoles() {
  return (await listRoles()).filter(({ grantable }) => grantable);
}

/**
 * @param {{ email: string, role: string }} invitee
 * @param {boolean} resend
 * @returns {Promise<Invitation>}
 */
function invite({ email, role }, resend) {
  return post("organization/invite-member", { email, role, resend }, `Invite ${email} as ${role}`);
}

/**
 * @param {Invitation} invitation
 * @param {boolean} mailed
 */
async function showLink({ email, link }, mailed) {
  const text = mailed
    ? `An e-mail is on its way to ${email}. You can also pass on the link yourself.`
    : `Pass this link to ${email} privately. Whoever has it can join under that address.`;
  await reveal("Invitation link", text, link ?? "");
  return undefined;
}

/** @param {Invitation} invitation */
async function withdraw({ id, email }) {
  await confirmThen("Withdraw this invitation?", `The link for ${email} stops working.`, "Withdraw", () =>
    post("organization/cancel-invitation", { invitationId: id }),
  );
  return "The invitation was withdrawn.";
}

/** @param {Member} member */
async function changeRole({ id, userId, role, user }) {
  const text = `The new role holds for ${user.name} and their API keys from their next request.`;
  offerRoles("change-role", await grantableRoles(), role);
  await ask("change-role", { text }, (to) =>
    post("organization/update-member-role", { memberId: id, role: to.role }, `Give ${user.email} the role ${to.role}`),
  );
  if (userId === viewerId) await leave("/auth/account");
  return "The role was changed.";
}

/** @param {Member} member */
async function remove({ id, user }) {
  const text = `${user.name} (${user.email}) loses access at once, and their API keys here stop working.`;
  await confirmThen("Remove this member?", text, "Remove", () =>
    post("organization/remove-member", { memberIdOrEmail: id }),
  );
  return "The member was removed.";
}
