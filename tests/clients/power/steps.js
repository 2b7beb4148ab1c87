// The ways to get power and to lose it. Each changes the gateway and the model alike, and returns
// false if the world has nothing for it to act on.

import assert from "node:assert/strict";
import { rm } from "node:fs/promises";
import { addPasskey, answerChallenge, pin, refused, SoftwarePasskey, signIn } from "../support/index.js";
import { writes } from "./world.js";

const ROLES = ["admin", "admin", "minter", "member"];
const scope = (write) => ({ token: write ? ["read", "write"] : ["read"] });
const free = (person) => !person.ban && person.active;
const member = (person) => person.role !== null;
const outsider = (person) => person.role === null;

/** A step on someone who `fits`. */
export const on = (fits, step) => (world) => {
  const person = world.someone(fits);
  return person !== undefined && step(world, person);
};

/** A step on one of the live things of a kind. */
const onLive = (kind, fits, step) => (world) => {
  const thing = world.pick(world.alive(world[kind], fits));
  return thing !== undefined && step(world, thing);
};

const ofFree = (thing) => free(thing.person);
const any = () => true;

export function join(world, person, role) {
  person.role = role;
  world.end(world.invitations, ({ to }) => to === person);
}

export function leave(world, person) {
  join(world, person, null);
  world.strip(person, "keys", "invitations");
}

export function setRole(world, person, role) {
  person.role = role;
  if (role !== "admin") world.strip(person, "invitations");
}

function ban(world, person, by) {
  person.ban = person.ban === "operator" ? "operator" : by;
  world.strip(person, "sessions", "invitations");
}

function addInvitation(world, to, role, link, knownTo) {
  world.end(world.invitations, (earlier) => earlier.to === to);
  world.invitations.push({ to, role, link, knownTo, alive: true });
}

function addSecret(key, secret, overlaps) {
  key.working = [...(overlaps ? key.working.slice(-1) : []), secret];
  key.secrets.push(secret);
}

function openResetLink(world, person, link) {
  const token = new URL(link).pathname.split("/").pop();
  const reset = (newPassword) => world.gateway.browser().api("reset-password", { token, newPassword });
  return world.replacePassword(person, (password) =>
    world.recorded("reset-password", person.id, () => reset(password)),
  );
}

const byOwner = (world, path, input, about) => world.call(world.owner, path, input, { verified: true, about });

export const GRANTS = {
  "sign in": on(free, async (world, person) => {
    world.keep(person, await world.recorded("sign-in/email", person.id, () => signIn(world.gateway, person)));
  }),
  "set a PIN": on(
    (person) => free(person) && !person.hasPin,
    async (world, person) => {
      Object.assign(person, { pin: String(100_000 + world.draw(900_000)), hasPin: true });
      await world.call(person, "wallet/pincode/enable", { pincode: person.pin });
    },
  ),
  "add a passkey and use it": on(free, async (world, person) => {
    const [device, browser] = [new SoftwarePasskey(world.gateway.url, { synced: true }), world.gateway.browser()];
    const adder = await world.browserOf(person);
    const { id } = await world.recorded("passkey/verify-registration", person.id, () => addPasskey(adder, device));
    world.passkeys.push({ id, person, device, alive: true });
    await browser.api("passkey/verify-authentication", await answerChallenge(browser, device));
    world.keep(person, browser, id);
  }),
  "create a key": on(
    (person) => free(person) && member(person),
    async (world, person) => {
      const write = writes(person) && world.draw(3) > 0;
      const made = await world.call(person, "api-key/create", { permissions: scope(write) }, { verified: write });
      const key = { id: made.id, person, writes: write, confirmed: write, enabled: true, secrets: [], alive: true };
      addSecret(key, made.key);
      world.keys.push(key);
    },
  ),
  "widen a key": onLive(
    "keys",
    (key) => ofFree(key) && writes(key.person) && !key.writes,
    async (world, key) => {
      const input = { keyId: key.id, permissions: scope(true) };
      if (key.working.length > 1 || (key.person.hasPin && !key.confirmed)) {
        const browser = await world.browserOf(key.person);
        return refused(browser.call("api-key/update", input, pin(key.person.pin)), 400, "VALIDATION_ERROR");
      }
      await world.call(key.person, "api-key/update", input, { verified: true });
      Object.assign(key, { writes: true, confirmed: true });
    },
  ),
  "enable a key": onLive(
    "keys",
    (key) => ofFree(key) && !key.enabled,
    async (world, key) => {
      const input = { keyId: key.id, enabled: true };
      if (key.locked) {
        const browser = await world.browserOf(key.person);
        await refused(browser.call("api-key/update", input, pin(key.person.pin)), 403, "FORBIDDEN");
        await world.check(Infinity);
        await world.command(["key", "enable", key.id], key.id);
      } else await world.call(key.person, "api-key/update", input, { verified: true });
      Object.assign(key, { enabled: true, locked: false });
    },
  ),
  "a manager invites": on(outsider, async (world, to) => {
    const inviter = world.someone((person) => free(person) && person.role === "admin") ?? world.owner;
    const input = { email: to.email, role: world.pick(ROLES), resend: true };
    const { id } = await world.call(inviter, "organization/invite-member", input, { verified: true });
    addInvitation(world, to, input.role, id, [inviter]);
  }),
  "the operator invites": on(outsider, async (world, to) => {
    const role = world.pick(ROLES);
    addInvitation(
      world,
      to,
      role,
      (await world.command(["org", "invite", "bank", to.email, "--role", role], to.email)).id,
      [],
    );
  }),
  "an admin reads the links": on(
    (person) => free(person) && person.role === "admin",
    async (world, person) => {
      const links = (await (await world.browserOf(person)).api("organization/list-invitations")).map(({ id }) => id);
      for (const seen of world.alive(world.invitations, ({ link }) => links.includes(link))) seen.knownTo.push(person);
    },
  ),
  "accept an invitation": onLive(
    "invitations",
    ({ to }) => free(to),
    async (world, { to, role, link }) => {
      await world.call(to, "organization/accept-invitation", { invitationId: link });
      join(world, to, role);
    },
  ),
  "the operator adds a member": on(outsider, async (world, person) => {
    const role = world.pick(ROLES);
    await world.command(["org", "add-member", "bank", person.email, "--role", role], person.id);
    join(world, person, role);
  }),
  "lift a ban": on(
    (person) => person.ban,
    async (world, person) => {
      const input = { userId: person.id };
      if (person.ban === "operator") {
        const browser = await world.browserOf(world.owner);
        await refused(browser.call("admin/unban-user", input, pin(world.owner.pin)), 403, "FORBIDDEN");
        await world.command(["user", "unban", person.email], person.id);
      } else await byOwner(world, "admin/unban-user", input, person.id);
      person.ban = null;
    },
  ),
};

export const REMOVALS = {
  "the user ends their sessions": on(free, async (world, person) => {
    await world.call(person, "revoke-sessions", {});
    world.strip(person, "sessions");
  }),
  "the user deletes a passkey": onLive("passkeys", ofFree, async (world, passkey) => {
    await world.call(passkey.person, "passkey/delete-passkey", { id: passkey.id });
    passkey.alive = false;
    world.end(world.sessions, (session) => session.passkey === passkey.id);
  }),
  "the user narrows a key": onLive("keys", ofFree, async (world, key) => {
    await world.call(key.person, "api-key/update", { keyId: key.id, permissions: scope(false) });
    key.writes = false;
  }),
  "the user rotates a key": onLive("keys", ofFree, async (world, key) => {
    const [overlap, verified] = [world.pick([0, 0, 3600]), key.writes || (key.person.hasPin && world.draw(2) === 0)];
    const rotated = await world.call(key.person, "api-key/rotate", { keyId: key.id, overlap }, { verified });
    addSecret(key, rotated.key, overlap > 0);
    key.confirmed = verified;
  }),
  "the user disables a key": onLive("keys", ofFree, async (world, key) => {
    await world.call(key.person, "api-key/update", { keyId: key.id, enabled: false });
    key.enabled = false;
  }),
  "the user leaves": on(
    (person) => free(person) && member(person),
    async (world, person) => {
      await world.call(person, "organization/leave", { organizationId: world.organization.id });
      leave(world, person);
    },
  ),
  "the user resets their password": on(any, async (world, person) => {
    await openResetLink(world, person, (await world.command(["user", "reset-link", person.email], person.id)).link);
    world.strip(person, "sessions");
  }),

  "the owner revokes a key": onLive("keys", any, async (world, key) => {
    await byOwner(world, "organization/revoke-api-key", { keyId: key.id }, key.id);
    key.alive = false;
  }),
  "the owner cancels an invitation": onLive("invitations", any, async (world, invitation) => {
    await byOwner(world, "organization/cancel-invitation", { invitationId: invitation.link }, invitation.to.email);
    invitation.alive = false;
  }),
  "the owner changes a role": on(member, async (world, person) => {
    const { members } = await (await world.browserOf(world.owner)).api("organization/list-members");
    const input = { memberId: members.find(({ userId }) => userId === person.id).id, role: world.pick(ROLES) };
    await byOwner(world, "organization/update-member-role", input, person.id);
    setRole(world, person, input.role);
  }),
  "the owner removes a member": on(member, async (world, person) => {
    await byOwner(world, "organization/remove-member", { memberIdOrEmail: person.email }, person.id);
    leave(world, person);
  }),
  "an admin bans": on(any, async (world, person) => {
    await byOwner(world, "admin/ban-user", { userId: person.id }, person.id);
    ban(world, person, "admin");
  }),
  "an admin removes a passkey": onLive("passkeys", any, async (world, passkey) => {
    await byOwner(world, "admin/remove-user-passkey", { userId: passkey.person.id, id: passkey.id }, passkey.id);
    passkey.alive = false;
    world.strip(passkey.person, "sessions");
  }),

  "the operator disables a key": onLive("keys", any, async (world, key) => {
    await world.command(["key", "disable", key.id], key.id);
    Object.assign(key, { enabled: false, locked: true });
  }),
  "the operator rotates a key": onLive("keys", any, async (world, key) => {
    addSecret(key, (await world.command(["key", "rotate", key.id], key.id)).key);
    key.confirmed = true;
  }),
  "the operator changes a role": on(member, async (world, person) => {
    const role = world.pick(ROLES);
    await world.command(["org", "set-role", "bank", person.email, role], person.id);
    setRole(world, person, role);
  }),
  "the operator bans": on(any, async (world, person) => {
    await world.command(["user", "ban", person.email], person.id);
    ban(world, person, "operator");
  }),
  "the operator sets a password": on(any, async (world, person) => {
    const set = (input) => world.command(["user", "set-password", person.email], person.id, { input });
    await world.replacePassword(person, set);
    world.strip(person, "sessions", "passkeys");
  }),
  "the operator resets 2FA": on(any, async (world, person) => {
    await world.command(["user", "reset-2fa", person.email], person.id);
    world.strip(person, "sessions", "passkeys");
  }),
  "the operator resets a wallet": on(any, async (world, person) => {
    await world.command(["wallet", "reset", person.email], person.id);
    person.hasPin = false;
    world.strip(person, "sessions");
  }),
  "the operator recovers an account": on(any, async (world, person) => {
    await openResetLink(world, person, (await world.command(["user", "recover", person.email], person.id)).link);
    Object.assign(person, { hasPin: false, held: person.linked });
    world.strip(person, "sessions", "passkeys", "keys", "invitations");
  }),
  "the operator deletes a user and adds them again": on(any, async (world, person) => {
    await world.command(["user", "remove", person.email], person.id);
    leave(world, person);
    world.strip(person, "sessions", "passkeys");
    await world.create(person);
  }),
};

async function backUp(world) {
  const file = world.gateway.path(`${world.draw(2 ** 32)}.backup`);
  await world.gateway.cli(["backup", file]);
  const people = world.people.map((person) => ({ ...person }));
  world.backup = { file, people, passkeys: world.alive(world.passkeys) };
}

async function restore({ gateway, backup }, ...flags) {
  await gateway.stop();
  await rm(gateway.path("data"), { recursive: true });
  await gateway.cli(["restore", backup.file, ...flags]);
  await gateway.start();
  assert.ok((await gateway.audit()).some(({ event }) => event === "restore"));
}

export const UPSETS = {
  "a crash": (world) => world.gateway.restart("SIGKILL"),
  "a move to a new store": async (world) => {
    await backUp(world);
    await restore(world);
  },
  // As documented, accounts and their factors are as at the backup, and all else has ended.
  "a restore of an older backup with --revoke": async (world) => {
    if (!world.backup) return backUp(world).then(() => false);
    await restore(world, "--revoke");
    for (const [index, person] of world.people.entries()) Object.assign(person, world.backup.people[index]);
    for (const passkey of world.passkeys) passkey.alive = world.backup.passkeys.includes(passkey);
    for (const things of [world.sessions, world.keys, world.invitations]) world.end(things, any);
  },
};
