// What providers and their directories do, and try to do. `corp` may grant signing, `readers` serves
// the same organization but may not, and `rival` serves another. All three claim the same domain.

import assert from "node:assert/strict";
import { addUser, refused } from "../support/index.js";
import { reloaded } from "../support/operating.js";
import { newPerson, startProvider } from "../support/provider.js";
import { answers, Directory, tokenOf } from "../support/scim.js";
import { join, leave, on, setRole } from "./steps.js";
import { UNLINKED } from "./world.js";

const ROLE_OF = { treasury: "admin", minting: "minter", staff: "member" };
const GROUPS = Object.keys(ROLE_OF);
const TABLES = { corp: { roles: ROLE_OF, may_grant_write: true }, readers: {}, rival: { organization: "rival" } };

export async function addProviders(t, world) {
  const [{ gateway }, sso] = [world, {}];
  await gateway.cli(["org", "create", "rival", "--owner", (await addUser(gateway)).email]);
  for (const [name, table] of Object.entries(TABLES)) {
    world[name] = Object.assign(await startProvider(gateway, { name }), { scim: new Directory(gateway, name) });
    t.after(world[name].close);
    sso[name] = world[name].settings({ ...table, scim_token: tokenOf(name) });
  }
  await reloaded(gateway, () => gateway.configure({ sso }));
  for (const name of Object.keys(TABLES)) {
    world[name].groups = {};
    for (const group of GROUPS) world[name].groups[group] = await world[name].scim.addGroup(group);
  }
}

const claimsOf = ({ id, email }, groups) => newPerson({ sub: id, email, groups });
const grant = (world, person, role) => (person.role ? setRole : join)(world, person, role);
const setActive = (world, person, active) =>
  world.recorded("scim/update-user", person.id, () => world.corp.scim.setActive(person, active));

function shutOut(world, person) {
  if (person.role) leave(world, person);
  world.strip(person, "sessions");
}

function refusalOf({ ban, active, held }) {
  return (ban && "BANNED_USER") || (!active && "SSO_DEACTIVATED") || (held && "SSO_ACCOUNT_NOT_LINKED");
}

export const PROVIDER_GRANTS = {
  "the operator links an account": on(
    (person) => !person.linked || person.held,
    async (world, person) => {
      await world.command(["sso", "link", person.email, "corp", "--subject", person.id], person.id);
      Object.assign(person, { linked: true, held: false });
    },
  ),
  "sign in through the provider": on(
    (person) => person.linked,
    async (world, person) => {
      const group = world.pick(GROUPS);
      const [claims, refusal] = [claimsOf(person, [group]), refusalOf(person)];
      if (refusal) return refused(world.corp.signIn(world.gateway.browser(), claims), 403, refusal);
      const admit = () => world.corp.admit(world.gateway, claims);
      world.keep(person, await world.recorded("sso/callback/{provider}", person.id, admit));
      grant(world, person, ROLE_OF[group]);
    },
  ),
  "the directory provisions a person": on(
    (person) => person.linked && !person.provisioned,
    async (world, person) => {
      const { scim } = world.corp;
      // It deleted them before, and they have a password.
      if (!person.active) return answers(scim.send("POST", "Users", { userName: person.email }), 409, "uniqueness");
      await world.recorded("scim/create-user", person.id, () => scim.addUser(person.email));
      person.provisioned = true;
    },
  ),
  "the directory adds to a group": on(
    (person) => person.provisioned && !person.group,
    async (world, person) => {
      person.group = world.pick(GROUPS);
      const add = () => world.corp.scim.members(world.corp.groups[person.group], "add", person);
      await world.recorded("scim/update-group", person.group, add);
      if (person.active) grant(world, person, ROLE_OF[person.group]);
    },
  ),
  "the directory activates a person": on(
    (person) => person.provisioned && !person.active,
    async (world, person) => {
      await setActive(world, person, true);
      person.active = true;
      if (person.group && !person.role) join(world, person, ROLE_OF[person.group]);
    },
  ),
};

export const PROVIDER_REMOVALS = {
  "the provider names no group": on(
    (person) => person.linked && !refusalOf(person),
    async (world, person) => {
      await refused(world.corp.signIn(world.gateway.browser(), claimsOf(person, [])), 403, "SSO_NO_ROLE");
      shutOut(world, person);
    },
  ),
  "the directory removes from a group": on(
    (person) => person.group,
    async (world, person) => {
      const remove = () => world.corp.scim.members(world.corp.groups[person.group], "remove", person);
      await world.recorded("scim/update-group", person.group, remove);
      person.group = null;
      if (person.active) shutOut(world, person);
    },
  ),
  "the directory deactivates a person": on(
    (person) => person.provisioned && person.active,
    async (world, person) => {
      await setActive(world, person, false);
      person.active = false;
      shutOut(world, person);
    },
  ),
  "the directory deletes a person": on(
    (person) => person.provisioned,
    async (world, person) => {
      await world.recorded("scim/delete-user", person.id, () => world.corp.scim.remove(person));
      Object.assign(person, { active: false, provisioned: false, group: null });
      shutOut(world, person);
    },
  ),
  "the operator unlinks an account": on(
    (person) => person.linked,
    async (world, person) => {
      await world.command(["sso", "unlink", person.email], person.id);
      world.strip(Object.assign(person, UNLINKED), "sessions");
    },
  ),
};

/** Runs `attempt` for each account, the owner's too, and each provider that it is not linked to. */
const onStrangers = (attempt) => async (world) => {
  for (const person of world.people) {
    for (const name of Object.keys(TABLES)) {
      if (name !== "corp" || !person.linked) await attempt(world, world[name], person);
    }
  }
};

/** Provisioned into every group, and signed in with a token that names them all. */
async function newcomer(world, provider) {
  const claims = newPerson({ groups: [...GROUPS, "owner"], role: "admin" });
  const person = await provider.scim.addUser(claims.email, { roles: [{ value: "owner" }] });
  for (const group of Object.values(provider.groups)) await provider.scim.members(group, "add", person);
  const browser = await provider.admit(world.gateway, claims);
  await browser.api("wallet/pincode/enable", { pincode: "739150" });
  return [{ email: claims.email, role: "member", hasPin: true, pin: "739150" }, browser];
}

/** None of these changes what anyone in the model holds. */
export const OVERREACHES = {
  "a provider asserts a stranger's address": onStrangers((world, provider, person) =>
    refused(provider.signIn(world.gateway.browser(), claimsOf(person, GROUPS)), 403, "SSO_ACCOUNT_NOT_LINKED"),
  ),
  "a directory claims a stranger": onStrangers(async (_, { scim, groups }, person) => {
    await answers(scim.send("POST", "Users", { userName: person.email }), 409, "uniqueness");
    await answers(scim.send("DELETE", `Users/${person.id}`), 404);
    const add = { op: "add", path: "members", value: [{ value: person.id }] };
    await answers(scim.patch(`Groups/${groups.treasury.id}`, add), 400, "invalidValue");
    const own = await scim.addUser();
    await answers(
      scim.patch(`Users/${own.id}`, { op: "replace", value: { userName: person.email } }),
      409,
      "uniqueness",
    );
  }),
  "a provider that may not grant signing names every group": async (world) => {
    world.keep(...(await newcomer(world, world.readers)));
  },
  "another organization's provider names every group": async (world) => {
    const [, browser] = await newcomer(world, world.rival);
    assert.equal(
      (await browser.call("organization/set-active", { organizationId: world.organization.id })).status,
      403,
    );
    assert.deepEqual(
      (await browser.api("organization/list")).map(({ slug }) => slug),
      ["rival"],
    );
  },
};
