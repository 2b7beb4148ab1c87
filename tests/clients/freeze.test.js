// A freeze stops all signing, and is hard to lift.

import assert from "node:assert/strict";
import { once } from "node:events";
import { mkdir, rename, rm, rmdir } from "node:fs/promises";
import { request } from "node:https";
import { json } from "node:stream/consumers";
import { after, before, test } from "node:test";
import * as backend from "./support/backend-mode.js";
import { launch, MARKUP, Visitor } from "./support/chromium.js";
import { startCluster } from "./support/cluster.js";
import { newMember, newOwner, ok, pin, refused, startGateway, until } from "./support/index.js";
import { addWalletTotp, fails, metric, newKey, reloaded, started } from "./support/operating.js";
import { startPostgres } from "./support/postgres.js";

const [MINT, FREEZE, LIFT] = ["/api/v2/tokens/1/mints", "/_gateway/api/freeze", "/_gateway/api/freeze/lift"];

let gateway, admin;

before(async () => {
  gateway = await startGateway({ session: { fresh_for: "1h" } });
  admin = await newOwner(gateway, { admin: true });
});
after(() => gateway.close());

const mint = (user) => user.browser.post(MINT, {}, pin(user.pin));
const frozen = (answer) => refused(answer, 403, "SIGNING_FROZEN");
const findings = async (site) =>
  (await site.json(["doctor"], { check: false })).checks.find(({ id }) => id === "freeze").findings;

test("a freeze stops sessions and keys from signing, spends no code, and shows wherever an operator looks", async () => {
  const [owner, other] = [await newOwner(gateway), await newOwner(gateway)];
  const [{ client }, totp, { slug }] = [await newKey(gateway, owner), await addWalletTotp(owner), owner.organization];
  const gauges = () =>
    Promise.all(["deployment", "organization"].map((scope) => metric(gateway, `signing_frozen{scope="${scope}"}`)));
  ok(await mint(owner));
  assert.deepEqual([await gauges(), await findings(gateway)], [[0, 0], []]);

  await gateway.cli(["freeze", "--org", slug, "--reason", "a key leaked"]);
  const [code, signed] = [pin(await totp.next(), "OTP"), gateway.signer.seen.length];
  assert.equal((await frozen(owner.browser.post(MINT, {}, code))).data.scope, "organization");
  await frozen(owner.browser.post(MINT));
  await frozen(client.post(MINT));
  assert.equal(gateway.signer.seen.length, signed);
  ok(await client.get("/api/v2/tokens/all"));
  ok(await mint(other));
  assert.equal((await gateway.json(["explain", "POST", MINT, "--user", owner.email])).result, "SIGNING_FROZEN");
  assert.match((await findings(gateway)).join(), new RegExp(`frozen for ${slug} .*a key leaked`));

  await gateway.cli(["freeze"]);
  await frozen(mint(other));
  assert.deepEqual(await gauges(), [1, 1]);
  assert.match((await gateway.cli(["unfreeze"])).stdout, new RegExp(`lifted.*frozen for ${slug}`, "s"));
  await frozen(client.post(MINT));
  await gateway.cli(["unfreeze", "--org", slug]);
  ok(await owner.browser.post(MINT, {}, code));
  assert.deepEqual(await gauges(), [0, 0]);
  const lines = (await gateway.audit()).filter(({ event }) => event.endsWith("freeze"));
  assert.deepEqual(
    lines.map(({ event, organization }) => [event, organization]),
    [
      ["freeze", owner.organization.id],
      ["freeze", undefined],
      ["unfreeze", undefined],
      ["unfreeze", owner.organization.id],
    ],
  );
  assert.match(await fails(gateway, ["freeze", "--org", "nobody"]), /no organization nobody/);
});

test("a freeze stops a request whose body was held back", async () => {
  const owner = await newOwner(gateway);
  const { key } = await newKey(gateway, owner);
  const headers = { "x-api-key": key, "content-type": "application/json", "content-length": 2, expect: "100-continue" };
  const held = request(gateway.url + MINT, { method: "POST", headers, agent: gateway.agent });
  await once(held, "continue");
  ok(await owner.browser.post(FREEZE));
  const [answer] = await once(held.end("{}"), "response");
  assert.equal((await json(answer)).code, "SIGNING_FROZEN");
  await owner.browser.api("organization/delete", { organizationId: owner.organization.id });
  assert.deepEqual(await findings(gateway), []);
});

test("an owner freezes their organization, and only a platform admin with a wallet lifts that", async () => {
  const owner = await newOwner(gateway);
  const [manager, { client }] = [await newMember(gateway, owner, "admin"), await newKey(gateway, owner)];
  const [own, forbidden] = [{ organizationId: owner.organization.id }, (answer) => refused(answer, 403, "FORBIDDEN")];
  await forbidden(manager.browser.post(FREEZE));
  await forbidden(client.post(FREEZE));
  await forbidden(owner.browser.post(FREEZE, { scope: "deployment" }));
  await forbidden(owner.browser.post(FREEZE, { organizationId: admin.organization.id }));
  await refused(owner.browser.post(FREEZE, {}, { origin: "https://other.example" }), 403, "INVALID_ORIGIN");
  await refused(owner.browser.post(FREEZE, { org: "x" }), 400, "VALIDATION_ERROR");
  await refused(admin.browser.post(FREEZE, { organizationId: "none" }), 400, "ORGANIZATION_NOT_FOUND");
  await refused(admin.browser.post(LIFT, own, pin(admin.pin)), 404, "NOT_FOUND");
  ok(await mint(owner));

  const state = ok(await owner.browser.post(FREEZE, { reason: "first" }));
  assert.deepEqual([state.frozen, state.freezes.map(({ reason }) => reason)], [true, ["first"]]);
  assert.deepEqual(ok(await owner.browser.post(FREEZE, { reason: "second" })), state);
  assert.deepEqual(ok(await client.get(FREEZE)), { frozen: true, freezes: [{ ...state.freezes[0], reason: null }] });
  assert.deepEqual(ok(await admin.browser.get(FREEZE)), { ...state, frozen: false });
  assert.deepEqual(ok(await (await newOwner(gateway)).browser.get(FREEZE)), { frozen: false, freezes: [] });

  await forbidden(owner.browser.post(LIFT, own, pin(owner.pin)));
  await forbidden((await newKey(gateway, admin)).client.post(LIFT, own));
  await refused(admin.browser.post(LIFT, own), 403, "WALLET_VERIFICATION_REQUIRED");
  await refused(admin.browser.post(LIFT, own, pin("000000")), 403, "WALLET_VERIFICATION_FAILED");
  const walletless = await newOwner(gateway, { admin: true, pin: null });
  await refused(walletless.browser.post(LIFT, own, pin("000000")), 403, "WALLET_FACTOR_NOT_SET");
  await frozen(mint(owner));
  ok(await admin.browser.post(LIFT, own, pin(admin.pin)));
  ok(await mint(owner));
});

test("on the page an owner freezes, and a platform admin lifts it with their PIN", async (t) => {
  const [owner, browser] = [await newOwner(gateway, { organizationName: MARKUP }), await launch()];
  t.after(() => browser.close());
  const [first, second] = await Promise.all([owner, admin].map((user) => Visitor.open(browser, gateway.url, { user })));
  await first.page.goto("/_gateway/freeze");
  await first.audit();
  await first.press("Freeze organization");
  await first.submit({ "Reason (optional)": MARKUP }, "Freeze now");
  await first.sees("Your signing is frozen");
  await first.audit();
  assert.equal(await first.page.getByRole("button", { name: "Lift" }).count(), 0);
  await frozen(mint(owner));

  await second.page.goto("/_gateway/freeze");
  await second.audit();
  await second.press("Lift");
  await second.approve(admin.pin);
  await second.page.getByRole("button", { name: "Lift" }).waitFor({ state: "detached" });
  ok(await mint(owner));
  await first.close();
  await second.close([`403 ${LIFT}`]);
});

test("a freeze can be made while the trail is down, and not lifted", async (t) => {
  const site = await started(t);
  const owner = await newOwner(site, { admin: true });
  await rename(site.path("audit.jsonl"), site.path("audit.jsonl.1"));
  await mkdir(site.path("audit.jsonl"));
  await site.cli(["freeze"]);
  ok(await owner.browser.post(FREEZE));
  assert.match(await fails(site, ["unfreeze"]), /audit log/);
  await refused(owner.browser.post(LIFT, {}, pin(owner.pin)), 503, "SERVICE_UNAVAILABLE");
  await rmdir(site.path("audit.jsonl"));
  const lines = async () => (await site.audit().catch(() => [])).filter(({ event }) => event === "freeze");
  await until("both lines", async () => (await lines()).length === 2);
  await frozen(mint(owner));
});

test("a freeze outlasts a crash and the restore of an older backup", async (t) => {
  const site = await started(t);
  const owners = [await newOwner(site), await newOwner(site), await newOwner(site)];
  const [earlier, later, lifted] = owners.map(({ organization }) => ["--org", organization.slug]);
  await site.cli(["freeze", ...earlier]);
  await site.cli(["backup", site.path("backup")]);
  for (const command of [
    ["unfreeze", ...earlier],
    ["freeze", ...later],
    ["freeze", ...lifted],
    ["unfreeze", ...lifted],
  ]) {
    await site.cli(command);
  }
  const statuses = async () => (await Promise.all(owners.map(mint))).map(({ status }) => status);
  await site.restart("SIGKILL");
  assert.deepEqual(await statuses(), [200, 403, 200]);

  await site.stop();
  await rm(site.path("data"), { recursive: true });
  assert.equal((await site.json(["restore", site.path("backup")])).freezes.length, 2);
  await site.start();
  assert.deepEqual(await statuses(), [403, 403, 200]);
});

test("a freeze holds on every node from the next request", async (t) => {
  const postgres = await startPostgres();
  const nodes = await startCluster((await postgres.database()).url, 2);
  t.after(() => Promise.all(nodes.map((node) => node.close())).then(() => postgres.stop()));
  const owner = await newOwner(nodes[0]);
  const there = nodes[1].browser({ "x-api-key": (await newKey(nodes[0], owner)).key });
  ok(await there.post(MINT));
  // A node that sleeps through the freeze finds the request waiting beside the news of it.
  nodes[1].signal("SIGSTOP");
  ok(await owner.browser.post(FREEZE));
  const waiting = there.post(MINT);
  nodes[1].signal("SIGCONT");
  await frozen(waiting);
  await nodes[0].cli(["unfreeze", "--org", owner.organization.slug]);
  ok(await there.post(MINT));
});

test("a freeze holds where a backend keeps the accounts, even while refusals are only observed", async (t) => {
  const { dalp, gateway: site, close } = await backend.startInFront("1.7");
  t.after(close);
  const [owner, other] = [await backend.newOwner(site), await backend.newOwner(site)];
  const { client } = await backend.newKey(dalp, owner);
  assert.match(ok(await owner.browser.get("/_gateway/freeze")), /Freeze organization/);
  ok(await owner.browser.post(FREEZE));
  await refused(owner.browser.post(LIFT), 403, "FORBIDDEN");
  for (const observe of [false, true]) {
    if (observe) await reloaded(site, () => site.configure({ identity: { observe } }));
    await frozen(backend.mint(owner));
    await frozen(client.post(backend.MINT, { amount: "5" }));
    await backend.reads(owner.browser);
    ok(await backend.mint(other));
  }
  await frozen(backend.mint({ browser: backend.newBrowser(site) }));
  await site.cli(["unfreeze", "--org", owner.organizationId]);
  ok(await backend.mint(owner));
});
