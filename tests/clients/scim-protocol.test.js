// SCIM on the wire: the standard, and what Entra ID and Okta make of it.

import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { test } from "node:test";
import { inCheckout, run } from "./support/operating.js";
import { answers, Directory, roleIn, SCIM, schema, tokenOf } from "./support/scim.js";
import { SIGNERS, useProviders } from "./support/sso.js";
import { tool } from "./support/tools.js";

const ENTERPRISE = "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User";
const TREASURY_ID = randomUUID();

const table = (name, more) => ({ ...SIGNERS, scim_token: tokenOf(name), ...more });
const world = useProviders({
  corp: table("corp"),
  entra: table("entra", { roles: { [TREASURY_ID]: "admin", "*": "member" } }),
  okta: table("okta"),
  paged: table("paged"),
  tested: table("tested"),
});
const directory = (name) => new Directory(world.gateway, name);

test("scim2-tester finds no fault", async (t) => {
  const { url, caFile } = world.gateway;
  const args = [inCheckout("tests/clients/support/scim-tester.py"), url + SCIM, tokenOf("tested"), caFile];
  const results = JSON.parse((await run(tool("python", "scim2"), args)).stdout);
  const passed = results.filter(({ status }) => ["SUCCESS", "COMPLIANT", "ACCEPTABLE"].includes(status));
  const others = results.filter((result) => !passed.includes(result));
  t.diagnostic(`${passed.length} of ${results.length} checks passed`);
  assert.deepEqual(others, []);
  assert.ok(passed.length > 60, `only ${passed.length} checks ran`);
});

test("a person and a group, as Entra ID sends them", async () => {
  const entra = directory("entra");
  assert.deepEqual(await entra.find("Users", `userName eq "${randomUUID()}"`), []);
  const person = await entra.addUser("ebba@bank.onmicrosoft.test", {
    schemas: [schema("User"), ENTERPRISE],
    externalId: "ebba",
    active: true,
    emails: [{ primary: true, type: "work", value: "ebba@bank.test" }],
    meta: { resourceType: "User" },
    name: { formatted: "Ebba Åberg", familyName: "Åberg", givenName: "Ebba" },
    roles: [],
    [ENTERPRISE]: { department: "Treasury" },
  });
  for (const filter of ['externalId eq "ebba"', 'emails[type eq "work"].value eq "Ebba@bank.test"']) {
    assert.deepEqual(await entra.find("Users", filter), [person.id]);
  }

  const patch = (...operations) => answers(entra.patch(`Users/${person.id}?aadOptscim062020`, ...operations), 200);
  await patch(
    { op: "Replace", path: 'emails[type eq "work"].value', value: "ebba.berg@bank.test" },
    { op: "Add", path: 'phoneNumbers[type eq "mobile"].value', value: "555 0100" },
    { op: "Add", path: `${ENTERPRISE}:manager`, value: "someone" },
  );
  const dotted = { "name.familyName": "Berg", "name.formatted": "Ebba Berg", [`${ENTERPRISE}:employeeNumber`]: "7" };
  const { name } = await patch({ op: "replace", value: dotted });
  assert.deepEqual(name, { formatted: "Ebba Berg", familyName: "Berg", givenName: "Ebba" });
  const account = await world.gateway.json(["user", "show", person.id]);
  assert.deepEqual([account.email, account.name], ["ebba.berg@bank.test", "Ebba Berg"]);

  const other = await entra.addUser();
  const group = await entra.addGroup("Treasury", [], { externalId: TREASURY_ID });
  const members = (op, ...people) => {
    const value = people.map(({ id }) => ({ $ref: null, value: id }));
    return answers(entra.patch(`Groups/${group.id}`, { op, path: "members", value }), 204);
  };
  const roles = () => Promise.all([person, other].map((each) => roleIn(world.gateway, each)));
  await members("Add", person, other);
  assert.deepEqual(await roles(), ["admin", "admin"]);
  const query = { excludedAttributes: "members", filter: 'displayName eq "Treasury"' };
  const [found] = (await entra.get("Groups", query)).Resources;
  assert.deepEqual([found.id, found.members], [group.id, undefined]);
  const isMember = `id eq "${group.id}" and members[value eq "${person.id}"]`;
  assert.deepEqual(await entra.find("Groups", isMember), [group.id]);
  await members("Remove", person);
  assert.deepEqual([await roles(), await entra.find("Groups", isMember)], [["member", "admin"], []]);

  assert.equal((await patch({ op: "Replace", path: "active", value: "False" })).active, false);
  await answers(entra.send("DELETE", `Groups/${group.id}`), 204);
  assert.deepEqual(await roles(), [undefined, "member"]);
  assert.equal((await patch({ op: "Replace", path: "active", value: "True" })).active, true);
  assert.deepEqual(await roles(), ["member", "member"]);
  await entra.remove(person);
  await answers(entra.send("GET", `Users/${person.id}`), 404);
});

test("a person and a group, as Okta sends them", async () => {
  const [okta, email, password] = [directory("okta"), "Otto@bank.test", "a placeholder 1mz050nq"];
  const profile = {
    name: { givenName: "Otto", familyName: "Ott" },
    emails: [{ primary: true, value: email, type: "work" }],
    locale: "en-US",
    externalId: "00ujl29u0le5T6Aj10h7",
    groups: [],
    password,
    active: true,
  };
  const person = await okta.addUser(email, profile);
  assert.equal(person.password, undefined);
  assert.equal((await world.gateway.browser().call("sign-in/email", { email, password })).status, 401);
  assert.deepEqual(await okta.find("Users", 'USERNAME EQ "otto@BANK.test"'), [person.id]);
  await answers(okta.send("POST", "Users", { ...profile, userName: email.toUpperCase() }), 409, "uniqueness");

  const whole = { ...person, externalId: undefined, name: { givenName: "Otto", familyName: "Neu" } };
  const replaced = await answers(okta.send("PUT", `Users/${person.id}`, whole), 200);
  assert.deepEqual([replaced.name, replaced.externalId], [whole.name, undefined]);

  const group = await okta.addGroup("canteen", [person]);
  const patch = (...operations) => answers(okta.patch(`Groups/${group.id}`, ...operations), 204);
  assert.equal(await roleIn(world.gateway, person), undefined);
  await patch({ op: "replace", value: { id: group.id, displayName: "treasury" } });
  assert.equal(await roleIn(world.gateway, person), "admin");
  await answers(okta.send("POST", "Groups", { displayName: "Treasury" }), 409, "uniqueness");
  await patch({ op: "remove", path: `members[value eq "${person.id}"]` });
  assert.equal(await roleIn(world.gateway, person), undefined);

  // All members in one call, which is larger than any other call may be. Stale ids are passed over.
  const stale = Array.from({ length: 2000 }, () => ({ value: randomUUID(), display: "gone@bank.test" }));
  const all = { displayName: "staff", members: [...stale, { value: person.id, display: email }] };
  const { members } = await answers(okta.send("PUT", `Groups/${group.id}`, all), 200);
  assert.deepEqual([members.length, await roleIn(world.gateway, person)], [1, "member"]);

  await answers(okta.patch(`Users/${person.id}`, { op: "replace", value: { active: false } }), 200);
  assert.equal((await okta.get(`Users/${person.id}`)).active, false);
  assert.equal(await roleIn(world.gateway, person), undefined);
});

test("lists are paged, and the pages hold everyone once", async () => {
  const [paged, made, seen] = [directory("paged"), [], []];
  while (made.length < 205) made.push(...(await Promise.all(Array.from({ length: 5 }, () => paged.addUser()))));
  for (let startIndex = 1; startIndex <= made.length; startIndex += 100) {
    const page = await paged.get("Users", { startIndex });
    assert.deepEqual([page.totalResults, page.startIndex, page.itemsPerPage], [205, startIndex, page.Resources.length]);
    seen.push(...page.Resources);
  }
  const ids = (people) => people.map(({ id }) => id).sort();
  assert.deepEqual(ids(seen), ids(made));
  for (const [query, length] of [
    [{ count: 1000 }, 200],
    [{ count: 0 }, 0],
    [{ count: -1 }, 0],
    [{ startIndex: 0, count: 2 }, 2],
    [{ startIndex: 206 }, 0],
  ]) {
    assert.equal((await paged.get("Users", query)).Resources.length, length, JSON.stringify(query));
  }
});

test("a string under serde_json's reserved name is not parsed as more JSON", async () => {
  const { gateway, token } = directory();
  const body = JSON.stringify({ "$serde_json::private::RawValue": '{"displayName":"smuggled"}' });
  const headers = { authorization: `Bearer ${token}`, "content-type": "application/scim+json" };
  for (const spelled of [body, body.replace("$", "\\u0024")]) {
    const answer = await gateway
      .browser()
      .fetch("/api/auth/scim/v2/Groups", { method: "POST", headers, body: spelled });
    assert.equal(answer.status, 400, await answer.text());
  }
});

test("a bad call gets an error that names the cause, and changes nothing", async () => {
  const corp = directory();
  const [person, group] = [await corp.addUser(), await corp.addGroup("unchanged")];
  const [user, rename] = [`Users/${person.id}`, { op: "replace", path: "displayName", value: "Changed" }];
  const unknown = { op: "add", path: "members", value: [{ value: person.id }, { value: "nobody" }] };
  for (const [call, status, scimType, detail] of [
    [() => corp.send("POST", "Users", {}), 400, "invalidValue", /userName/],
    [() => corp.send("POST", "Users", []), 400, "invalidSyntax", /JSON object/],
    [() => corp.send("POST", "Groups", { displayName: "a\nb" }), 400, "invalidValue", /one line/],
    [() => corp.send("GET", "Users?filter=userName+co+%22a%22"), 400, "invalidFilter", /eq/],
    [() => corp.send("GET", "Users?filter=title+eq+%22a%22"), 400, "invalidFilter", /userName/],
    [() => corp.send("GET", "Users?count=many"), 400, "invalidValue", /count/],
    [() => corp.patch(user, rename, { op: "move" }), 400, "invalidSyntax", /op must/],
    [() => corp.patch(user, rename, "text"), 400, "invalidSyntax", /op must/],
    [() => corp.patch(user, rename, { op: "remove" }), 400, "noTarget", /path/],
    [() => corp.patch(user, rename, { op: "remove", path: "userName" }), 400, "mutability", /userName/],
    [() => corp.patch(user, rename, { op: "add", path: "emails[", value: "" }), 400, "invalidPath", /path/],
    [() => corp.patch(user, rename, { op: "add", path: "active", value: "no" }), 400, "invalidValue", /true or false/],
    [() => corp.patch(`Groups/${group.id}`, rename, unknown), 400, "invalidValue", /no user nobody/],
    [() => corp.send("DELETE", "Users"), 405, undefined, /./],
    [() => corp.send("POST", "Bulk", {}), 404, undefined, /./],
  ]) {
    assert.match((await answers(call(), status, scimType)).detail, detail);
  }
  assert.deepEqual([await corp.get(user), await corp.get(`Groups/${group.id}`)], [person, group]);
});
