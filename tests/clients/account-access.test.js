import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { accessTable, BARRED } from "./accounts/access-table.js";
import { furnishedOwner, send } from "./accounts/world.js";
import { addUser, endpoints, enrol, newOwner, signIn, startGateway, until } from "./support/index.js";

/** These take away what later rows need, so they come last, in this order. */
const LAST = [
  "organization/cancel-invitation",
  "organization/revoke-api-key",
  "organization/remove-member",
  "organization/leave",
  "revoke-sessions",
  "sign-out",
];

let gateway;
let victim;
let table;
let all;

before(async () => {
  gateway = await startGateway({ session: { fresh_for: "1h" } });
  victim = await furnishedOwner(gateway);
  table = accessTable(victim.inputs);
  all = (await endpoints(gateway)).sort((a, b) => LAST.indexOf(a.path) - LAST.indexOf(b.path));
});
after(() => gateway.close());

/** Tries every endpoint as one caller, and returns the answers' bodies as text. */
async function tryAll(caller, browser) {
  const [expected, found, bodies] = [{}, {}, []];
  for (const endpoint of all) {
    const [row, input] = table[endpoint.path];
    // A copy, so that no row loses or gains a cookie for the next.
    const { status, body } = await send(browser.copy(), endpoint, input);
    const answer = `${status} ${body?.code}`;
    const stopped = status >= 500 || body?.code === "VALIDATION_ERROR" || BARRED.includes(answer);
    expected[endpoint.path] = row[caller];
    found[endpoint.path] = stopped || answer === row[caller] ? answer : "passes";
    bodies.push(JSON.stringify(body));
  }
  assert.deepEqual(found, expected);
  return bodies.join("\n");
}

async function holdings() {
  const lists = [
    "organization/get-full-organization",
    "list-sessions",
    "passkey/list-user-passkeys",
    "two-factor/list-trusted-devices",
    "wallet/status",
    "get-session",
  ];
  const { apiKeys } = await victim.browser.api("api-key/list");
  const keys = apiKeys.map(({ id, enabled, start }) => ({ id, enabled, start }));
  return [keys, ...(await Promise.all(lists.map((path) => victim.browser.api(path))))];
}

/** The caller gets the table's answers, learns none of the victim's ids and changes nothing of theirs. */
async function keptOut(caller, browser) {
  const before = await holdings();
  const seen = await tryAll(caller, browser);
  assert.deepEqual(await holdings(), before);
  assert.deepEqual(
    Object.entries(victim.ids).filter(([, id]) => seen.includes(id)),
    [],
  );
}

test("every endpoint has a row in the access table", () => {
  assert.deepEqual(all.map(({ path }) => path).sort(), Object.keys(table).sort());
});

test("an anonymous caller reaches only the open endpoints", () => keptOut("anonymous", gateway.browser()));

test("a sign-in that awaits its second factor is no session", async () => {
  const browser = gateway.browser();
  const answer = await browser.api("sign-in/email", { email: victim.email, password: victim.password });
  assert.equal(answer.twoFactorRedirect, true);
  await keptOut("halfSignedIn", browser);
});

test("an unenrolled session can only enrol and sign out, even as a platform admin", async () => {
  await keptOut("unenrolled", await signIn(gateway, await addUser(gateway, { admin: true })));
});

test("an API key manages no account, factor or key", async () => {
  const before = await holdings();
  await tryAll("key", gateway.browser({ "x-api-key": victim.key }));
  assert.deepEqual(await holdings(), before);
});

test("another organization's owner sees and changes nothing", async () => {
  await keptOut("outsider", (await newOwner(gateway)).browser);
});

test("a stale session does nothing sensitive", async () => {
  const { browser } = await enrol(
    gateway,
    await addUser(gateway, { admin: true, org: victim.organization.slug, role: "owner" }),
  );
  await gateway.configure({ session: { fresh_for: "1s" } });
  await gateway.restart();
  await until("the session to go stale", async () => (await browser.call("list-sessions")).status === 403);
  await tryAll("stale", browser);
});
