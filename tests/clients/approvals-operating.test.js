// Held requests as the operator meets them: mail, webhooks, commands, backups and the config.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { readFile, rm } from "node:fs/promises";
import { test } from "node:test";
import { Webhook } from "standardwebhooks";
import {
  API,
  addApprovalKey,
  decide,
  fourEyes,
  HOLDING,
  heldAs,
  hold,
  KEYS,
  large,
  linesAbout,
  newKey,
  newSigner,
  RECIPIENT,
  read,
  TRANSFER,
  transfer,
} from "./support/approvals.js";
import { enrol, newOwner, newPassword, ok, signIn, startUpstream, until } from "./support/index.js";
import { startMailServer } from "./support/mail.js";
import { fails, prepared, started } from "./support/operating.js";

async function team(t, config) {
  const gateway = await started(t, async (gateway) => ({ ...HOLDING, ...(await config?.(gateway)) }));
  const owner = await newOwner(gateway);
  return { gateway, owner, admin: await newSigner(gateway, owner), key: await newKey(gateway, owner) };
}

test("an address's first proof ends the votes and approval keys of whoever made the account", async (t) => {
  let mail;
  const { gateway, owner, key } = await team(t, async (gateway) => {
    mail = await startMailServer(gateway);
    return { mail: mail.config, accounts: { sign_up: "open" } };
  });
  t.after(() => mail.close());
  const made = { email: "owed@example.test", name: "Squatter", password: newPassword() };
  await gateway.browser().api("sign-up/email", made);
  await gateway.cli(["org", "add-member", owner.organization.slug, made.email, "--role", "admin"]);
  const squatter = { ...(await enrol(gateway, made)), pin: "739150" };
  await squatter.browser.api("wallet/pincode/enable", { pincode: squatter.pin });
  await addApprovalKey(squatter, gateway.url);
  const { id } = await hold(key);
  assert.equal(ok(await decide(squatter, id, "approve")).status, "approved");

  await gateway.browser().api("request-password-reset", { email: made.email });
  const token = new URL((await mail.next(made.email, /Reset your/)).link).pathname.split("/").pop();
  const password = newPassword();
  await gateway.browser().api("reset-password", { token, newPassword: password });
  assert.equal((await read(key, id)).status, "pending");
  assert.deepEqual(ok(await (await signIn(gateway, { ...squatter, password })).get(KEYS)).keys, []);
});

test("approvers and the requester hear by mail, and a webhook gets each step", async (t) => {
  const [secret, events] = [`whsec_${randomBytes(32).toString("base64")}`, []];
  const receiver = await startUpstream(({ method, headers, body }, response) => {
    if (method === "POST") events.push(new Webhook(secret).verify(body, headers));
    response.end();
  });
  let mail;
  const { gateway, owner, admin, key } = await team(t, async (gateway) => {
    mail = await startMailServer(gateway);
    const webhooks = [{ url: receiver.url, secret, events: ["approval.*"] }];
    return { mail: mail.config, webhooks, approvals: { eligible_after: "0s", max_pending: 3 } };
  });
  t.after(() => Promise.all([mail.close(), receiver.close()]));
  const member = await newSigner(gateway, owner, "member");

  const { id, again } = await hold(key);
  await again();
  const asked = await mail.next(admin.email, /needs your approval/);
  assert.equal(asked.link, `${gateway.url}/_gateway/approvals/${id}`);
  assert.match(asked.body, new RegExp(`An API key of ${owner.email}[^]*250,000 of bond to ${RECIPIENT}`));
  await decide(member, id, "approve");
  ok(await decide(admin, id, "approve"));
  assert.equal((await mail.next(owner.email, /is approved/)).link, asked.link);
  ok(await again());

  const odd = await hold(key, "bond", { ...large(), to: "x\r\nhttps://elsewhere.test/" });
  const text = (await mail.next(admin.email, /needs your approval/)).body;
  assert.equal(text.match(/^https:/gm).length, 1);
  ok(await decide(admin, odd.id, "reject", { reason: "Unknown" }));
  assert.match((await mail.next(owner.email, /was rejected/)).body, new RegExp(admin.email));

  await until("the rejection's event", () => events.at(-1)?.event === "approval.rejected");
  assert.deepEqual(
    events.map(({ event, details }) => [event.replace("approval.", ""), details.approval]),
    [
      ...["requested", "refused", "approved", "used"].map((name) => [name, id]),
      ["requested", odd.id],
      ["rejected", odd.id],
    ],
  );
  assert.deepEqual([events[0].details.location, events[0].details.facts.amount], [asked.link, "250000"]);

  // Asking and cancelling in turn floods nobody's mailbox.
  for (let turn = 0; turn < 5; turn++) ok(await decide(key, (await hold(key)).id, "cancel"));
  await addApprovalKey(admin, gateway.url);
  await mail.next(admin.email, /approval key was added/);
  await gateway.stop();
  const announced = mail.received.filter(({ subject }) => /needs your approval/.test(subject));
  assert.deepEqual(
    announced.map(({ to }) => to),
    Array(3).fill(admin.email),
  );
});

test("a restore revives no approval, and no held body is stored in the clear", async (t) => {
  const { gateway, admin, key } = await team(t);
  const memo = randomBytes(12).toString("hex");
  const send = () => transfer(key, { amount: "5000", to: RECIPIENT, memo }, `${TRANSFER}?note=${memo}`);
  const id = heldAs(await send());
  ok(await decide(admin, id, "approve"));
  await gateway.restart("SIGKILL");
  const file = gateway.path("backup");
  await gateway.cli(["backup", file]);
  ok(await send());

  const entries = (await readFile(file, "utf8")).trim().split("\n").slice(1, -1);
  const stored = entries.map((line) => Buffer.from(JSON.parse(line)[1], "base64").toString()).join();
  assert.ok(stored.includes(id));
  assert.ok(![stored, JSON.stringify(await gateway.audit()), gateway.log].some((text) => text.includes(memo)));

  await gateway.stop();
  await rm(gateway.path("data"), { recursive: true });
  await gateway.cli(["restore", file]);
  await gateway.start();
  assert.notEqual(heldAs(await send()), id);
  assert.match((await read(key, id)).reason, /restored/);
  assert.equal((await linesAbout(gateway, id)).at(-1).event, "approval.cancelled");
  assert.equal(gateway.signer.seen.length, 1);
});

test("the operator lists and cancels held requests, and the sweep ends those that nobody touches", async (t) => {
  const rules = [fourEyes({ assets: ["bond"] }), fourEyes({ name: "brief", assets: ["brief"], expires: "1s" })];
  const { gateway, owner, admin, key } = await team(t, () => ({ rules }));
  const { id, again } = await hold(key);
  ok(await decide(admin, id, "approve"));
  const [row, ...more] = await gateway.json(["approval", "list"]);
  assert.deepEqual([row.id, row.user, row.approvals, more], [id, owner.email, 1, []]);
  assert.match((await gateway.cli(["approval", "list"])).stdout, /250,000 of bond/);
  await gateway.cli(["approval", "cancel", id]);
  assert.match(await fails(gateway, ["approval", "cancel", id]), /no such request is open/);
  const next = heldAs(await again());
  assert.notEqual(next, id);

  const [brief, orphan] = [await hold(key, "brief"), await hold(admin)];
  await gateway.cli(["user", "remove", admin.email]);
  await until("the sweep", async () => (await linesAbout(gateway, brief.id)).at(-1).event === "approval.expired");
  await until("its end", async () => (await owner.browser.get(`${API}/${orphan.id}`)).status === 404);
  assert.deepEqual([(await read(key, brief.id)).request, (await read(key, next)).status], [null, "pending"]);
});

test("approvals that could not work are a config error", async (t) => {
  const gateway = await prepared(t, HOLDING);
  await gateway.configure({ server: { public_url: "https://app.bank.test" } });
  const base = gateway.config;
  const named = { hosts: ["approve.bank.test"], path: "/x", upstream: "app" };
  for (const [changes, cause] of [
    [{ approvals: { url: "http://approve.bank.test" } }, /must be https/],
    [{ approvals: { url: "https://127.0.0.1" } }, /with a host name/],
    [{ approvals: { url: "https://app.bank.test:444" } }, /shares its passkey scope with app.bank.test/],
    [{ approvals: { url: "https://bank.test" } }, /shares its passkey scope with app.bank.test/],
    [{ approvals: { url: "https://approve.bank.test" }, routes: [named, ...HOLDING.routes] }, /serves nothing else/],
    [{ approvals: { max_pending: 0 } }, /max_pending/],
    [{ rules: [fourEyes({ delay: "24h" })] }, /is not over before the request expires/],
    [{ identity: { source: "backend", upstream: "app", organizations: false } }, /identity.organizations is false/],
  ]) {
    gateway.config = base;
    await gateway.configure(changes);
    const said = await fails(gateway, ["check"]);
    assert.match(said, cause);
    assert.match(said, /gateway.toml:\d+/);
  }
});
