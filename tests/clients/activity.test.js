// What an organization's managers see of signing, approvals, sign-ins and changes.

import assert from "node:assert/strict";
import { rm } from "node:fs/promises";
import { text } from "node:stream/consumers";
import { after, before, test } from "node:test";
import { decide, fourEyes, heldAs, newSigner } from "./support/approvals.js";
import * as backend from "./support/backend-mode.js";
import { launch, MARKUP, Visitor } from "./support/chromium.js";
import { startCluster, via } from "./support/cluster.js";
import { newMember, newOwner, ok, pin, refused, signIn, startUpstream, until } from "./support/index.js";
import { metric, newKey, reloaded, run, started } from "./support/operating.js";
import { startPostgres } from "./support/postgres.js";
import { deny, payment, STRANGER, startRuled, TREASURY, transfers } from "./support/rules.js";

const [API, MINT] = ["/_gateway/api/activity", "/api/v2/tokens/1/mints"];
const PATHS = [API, `${API}?format=csv`, `${API}/chart`, `${API}/1-1`, "/_gateway/activity", "/_gateway/activity/1-1"];

let site, gateway, admin;

before(async () => {
  site = await startRuled("gateway", {
    session: { fresh_for: "1h" },
    approvals: { eligible_after: "0s" },
    rules: [deny("cap", { amount_over: "1000000" }), fourEyes()],
  });
  gateway = site.gateway;
  admin = await newOwner(gateway, { admin: true });
});
after(() => site.close());

const idOf = ({ headers }) => headers.get("x-request-id");
const ask = async ({ browser }, query = {}, path = API) =>
  ok(await browser.get(`${path}?${new URLSearchParams(query)}`));
const list = async (viewer, query) => (await ask(viewer, { limit: 500, ...query })).activity;

/** The record of a request, once it has this outcome. */
const recordOf = (viewer, answer, outcome = "ok") =>
  until(`the record of ${idOf(answer)}`, async () => (await list(viewer, { q: idOf(answer), outcome }))[0], 60_000);

async function totals(viewer, query) {
  const { hours } = await ask(viewer, query, `${API}/chart`);
  return ["signed", "refused", "failed"].map((name) => hours.reduce((sum, hour) => sum + hour[name], 0));
}

/** As Python's own reader sees the file. */
async function rowsOf(input) {
  const script =
    "import csv,json; print(json.dumps(list(csv.DictReader(open(0, encoding='utf-8-sig', newline=''), strict=True))))";
  return JSON.parse((await run("python3", ["-c", script], { input })).stdout);
}

test("signing requests show with their facts and outcome, and can be filtered", async () => {
  const owner = await site.newOwner();
  const asked = await owner.browser.post(transfers(), payment("5"));
  const signed = await owner.session.pay(payment("5"));
  const wrong = await owner.browser.post(transfers(), payment("6"), pin("000000"));
  const denied = await owner.key.pay(payment("123456789012345678901234567890", STRANGER));
  const rejected = await owner.key.pay(payment("7"), "USDD", { "x-answer": "422" });
  await owner.browser.get(transfers());
  const lost = await owner.key.pay(payment("8"), "USDD", { "x-answer": "drop" });
  await recordOf(owner, lost, "failed");

  const all = await list(owner, { kind: "signing" });
  assert.deepEqual(
    all.map(({ requestId, outcome, code, status, facts }) => [requestId, outcome, code ?? status, facts.amount]),
    [
      [idOf(lost), "failed", lost.body.code, "8"],
      [idOf(rejected), "refused", 422, "7"],
      [idOf(denied), "refused", "RULE_DENIED", "123456789012345678901234567890"],
      [idOf(wrong), "refused", "WALLET_VERIFICATION_FAILED", "6"],
      [idOf(signed), "ok", 200, "5"],
      [idOf(asked), "unfinished", "WALLET_VERIFICATION_REQUIRED", "5"],
    ],
  );
  assert.deepEqual(all[4].facts, { asset: "EURD", amount: "5", destinations: [TREASURY] });
  assert.deepEqual([all[2].details.rule, all[2].key.id, all[2].email], ["cap", owner.keyId, owner.email]);
  assert.deepEqual(await ask(owner, {}, `${API}/${all[2].id}`), all[2]);
  assert.deepEqual(await totals(owner), [1, 3, 1]);

  const found = (query) => list(owner, { kind: "signing", ...query });
  assert.deepEqual(await found({ outcome: "refused" }), all.slice(1, 4));
  assert.deepEqual(await found({ q: "usdd" }), all.slice(0, 2));
  for (const q of [STRANGER, "Cap"]) assert.deepEqual(await found({ q }), [all[2]]);
  assert.deepEqual(await found({ since: all[3].time, until: all[1].time }), all.slice(2, 4));
  assert.deepEqual([await found({ since: "1h" }), await found({ until: "2020-01-01" })], [all, []]);
  const first = await ask(owner, { kind: "signing", limit: 4 });
  const second = await ask(owner, { kind: "signing", limit: 4, before: first.next });
  assert.deepEqual([[...first.activity, ...second.activity], second.next], [all, null]);

  for (const query of [
    "kind=x",
    "outcome=x",
    "since=x",
    "since=1h&until=2h",
    "before=x",
    "limit=0",
    "limit=501",
    "format=xls",
    "user=x",
  ]) {
    const { message } = await refused(owner.browser.get(`${API}?${query}`), 400, "VALIDATION_ERROR");
    assert.ok(message.includes(query.match(/(\w+)=\w+$/)[1]), message);
  }
});

test("approvals, sign-ins, and changes to members and keys show by name", async () => {
  const owner = await site.newOwner();
  const second = await newSigner(gateway, owner);
  const approval = heldAs(await owner.session.pay(payment("250000")));
  ok(await decide(second, approval, "approve"));
  ok(await owner.session.pay(payment("250000")));
  const guess = await gateway.browser().call("sign-in/email", { email: second.email, password: "not the password" });
  await signIn(gateway, second);
  const key = await newKey(gateway, second, ["--name", "Payroll"]);
  await recordOf(owner, await key.client.post(transfers(), payment("1")));
  await gateway.cli(["key", "revoke", key.id]);
  await owner.browser.api(
    "organization/update-member-role",
    { memberId: second.member.id, role: "member" },
    pin(owner.pin),
  );
  await recordOf(owner, await owner.browser.call("organization/remove-member", { memberIdOrEmail: second.email }));

  assert.deepEqual(
    (await list(owner, { kind: "approval", q: approval })).map(({ event, email, facts }) => [
      event,
      email,
      facts.amount,
    ]),
    [
      ["approval.used", owner.email, "250000"],
      ["approval.approved", second.email, "250000"],
      ["approval.requested", owner.email, "250000"],
    ],
  );
  const signIns = await list(owner, { kind: "sign-in", q: second.email });
  assert.deepEqual(
    signIns.map(({ method, outcome }) => `${method} ${outcome}`),
    ["backup-code ok", "password unfinished", "password refused"],
  );
  assert.equal(signIns[2].requestId, idOf(guess));
  const changes = (await list(owner, { kind: "change", q: second.email })).flatMap((item) => item.changes);
  const told = (kind) => changes.filter((change) => change.kind === kind);
  assert.deepEqual(
    told("member").map(({ name, from, to }) => [name, from?.role, to?.role]),
    [
      [second.email, "member", undefined],
      [second.email, "admin", "member"],
      [second.email, undefined, "admin"],
    ],
  );
  assert.deepEqual(
    told("key").map(({ name, owner: whose, to }) => [name, whose, to?.secret]),
    [
      ["Payroll", second.email, undefined],
      ["Payroll", second.email, "hidden"],
    ],
  );
  assert.equal((await list(owner, { kind: "signing", q: "payroll" })).length, 1);
});

test("an organization's activity is for its owners and admins, and holds nothing of another's", async () => {
  const [ours, theirs] = [await site.newOwner(), await site.newOwner()];
  const [member, manager] = [await newMember(gateway, ours), await newMember(gateway, ours, "admin")];
  for (const path of PATHS) {
    for (const client of [member.browser, ours.key.client]) await refused(client.get(path), 403, "FORBIDDEN");
    await refused(gateway.browser().get(path), 401, "UNAUTHORIZED");
  }
  // One line of the trail, which changes both organizations and names a third: the platform admin's own.
  await gateway.cli(["org", "add-member", theirs.organization.slug, member.email, "--role", "admin"]);
  await newKey(gateway, member, ["--org", theirs.organization.slug, "--name", "Their secret project"]);
  const named = { organizationId: theirs.organization.id };
  const banned = await admin.browser.call("admin/ban-user", { userId: member.id });
  const removed = await admin.browser.call("admin/remove-user", { userId: member.id });
  const paid = await theirs.key.pay(payment("9", STRANGER));
  for (const answer of [banned, removed, paid]) ok(answer);
  const record = await recordOf(theirs, paid);
  const lost = async (viewer) => (await recordOf(viewer, removed)).changes.map(({ name }) => name).sort();
  assert.deepEqual(
    [await lost(ours), await lost(theirs)],
    [[member.email], [member.email, "Their secret project"].sort()],
  );

  for (const viewer of [ours, manager]) {
    const seen = JSON.stringify(await list(viewer)) + (await ask(viewer, { format: "csv" }));
    assert.ok(seen.includes(member.email));
    for (const foreign of [
      theirs.organization.id,
      theirs.email,
      "secret project",
      STRANGER,
      idOf(paid),
      idOf(banned),
    ]) {
      assert.ok(!seen.includes(foreign), foreign);
      assert.deepEqual(await list(viewer, { q: foreign }), []);
    }
    await refused(viewer.browser.get(`${API}/${record.id}`), 404, "NOT_FOUND");
    for (const path of [API, `${API}/chart`]) {
      await refused(viewer.browser.get(`${path}?organizationId=${theirs.organization.id}`), 403, "FORBIDDEN");
    }
    assert.deepEqual(await totals(viewer), [0, 0, 0]);
  }
  assert.deepEqual(await recordOf(admin, paid), record);
  assert.equal((await recordOf(admin, banned)).organization, undefined);
  assert.deepEqual(await list(admin, named), await list(theirs));

  // Deleting an organization erases no evidence, and its name leads nobody to it.
  await recordOf(admin, await theirs.browser.call("organization/delete", named));
  assert.deepEqual([await recordOf(admin, paid), await totals(admin, named)], [record, [1, 0, 0]]);
  const heir = await newOwner(gateway, { slug: theirs.organization.slug });
  assert.deepEqual(await list(heir, { kind: "signing" }), []);
});

test("the export has request ids, and no cell that a spreadsheet would compute", async () => {
  const owner = await site.newOwner();
  const names = ['=HYPERLINK("x","y")', "+1", "-1", "@SUM(A1)", "a;=1+1", "1e5", "SEP2", "TRUE", "'quoted", "Zoë, Ltd"];
  const ids = [];
  for (const name of names) {
    const { client } = await newKey(gateway, owner, [`--name=${name}`]);
    const answer = await client.post(transfers(), payment("123456789012345678901234567890"));
    ids.unshift(idOf(answer));
    if (name === names.at(-1)) await recordOf(owner, answer, "refused");
  }
  const { headers, body } = await owner.browser.get(`${API}?format=csv&kind=signing`);
  assert.deepEqual([headers.get("content-type"), headers.get("link")], ["text/csv; charset=utf-8", null]);
  assert.match(headers.get("content-disposition"), /^attachment/);
  const rows = await rowsOf(body);
  assert.deepEqual(
    rows.map((row) => row.request_id),
    ids,
  );
  assert.deepEqual(rows.map((row) => row.key).reverse(), [
    '\'=HYPERLINK("x","y")',
    "'+1",
    "'-1",
    "'@SUM(A1)",
    "'a\\u003b=1+1",
    "'1e5",
    "'SEP2",
    "'TRUE",
    "''quoted",
    "Zoë, Ltd",
  ]);
  assert.deepEqual(
    [rows[0].amount, rows[0].time[0], rows[0].email],
    ["'123456789012345678901234567890", "'", owner.email],
  );
  assert.doesNotMatch(await ask(owner, { format: "csv" }), /;/);

  const part = await owner.browser.get(`${API}?format=csv&kind=signing&limit=6`);
  const rest = await owner.browser.get(part.headers.get("link").match(/^<(.*)>; rel="next"$/)[1]);
  assert.deepEqual([...(await rowsOf(part.body)), ...(await rowsOf(rest.body))], rows);
});

test("the page charts, filters, opens and exports the activity", async (t) => {
  const [owner, browser] = [await site.newOwner({ organizationName: "Harbour Bank" }), await launch()];
  t.after(() => browser.close());
  for (let amount = 1; amount <= 50; amount++) ok(await owner.key.pay(payment(`${amount}`)));
  const second = await newSigner(gateway, owner);
  ok(await decide(second, heldAs(await owner.session.pay(payment("250000"))), "approve"));
  ok(await owner.session.pay(payment("250000")));
  await signIn(gateway, second);
  const { client } = await newKey(gateway, owner, ["--name", MARKUP]);
  const denied = await client.post(transfers(), payment("5000000", STRANGER));
  await recordOf(owner, denied, "refused");

  for (const [name, user, width] of [
    ["desktop", owner, 1200],
    ["phone", owner, 375],
    ["admin", admin, 1200],
  ]) {
    const options = { user, viewport: { width, height: 1300 }, colorScheme: user === admin ? "dark" : "light" };
    const visitor = await Visitor.open(browser, gateway.url, options);
    const { page } = visitor;
    const check = async (view) => {
      await visitor.audit();
      if (process.env.SCREENSHOTS) await page.screenshot({ path: `${process.env.SCREENSHOTS}/${view}-${name}.png` });
    };
    const shows = (count) =>
      until(`${count} rows`, async () => (await page.locator("#records li a").count()) === count);
    await page.goto("/_gateway/freeze");
    await visitor.follow("Activity");
    if (user === admin) await page.getByLabel("Organization").selectOption(owner.organization.id);
    await visitor.sees("51 signed");
    await visitor.sees("Kept for 90 days");
    await shows(50);
    await check("list");
    assert.equal(await page.getByLabel("Last day").isVisible(), false);
    await visitor.press("Show older");
    await shows((await list(owner)).length);

    await page.getByLabel("Period").selectOption("Choose dates");
    await page.getByLabel("Last day").fill("2020-01-01");
    await visitor.sees("Nothing matches.");
    await page.getByLabel("Period").selectOption("Last 24 hours");
    await page.getByLabel("Outcome").selectOption("Refused");
    await shows(1);
    const [download] = await Promise.all([page.waitForEvent("download"), visitor.press("Export CSV")]);
    const rows = await rowsOf(await text(await download.createReadStream()));
    assert.deepEqual(
      rows.map((row) => row.request_id),
      [idOf(denied)],
    );
    await visitor.follow("5,000,000 EURD");
    for (const fact of [STRANGER, idOf(denied), "Denied by the rule cap", MARKUP]) await visitor.sees(fact);
    await check("record");
    await page.goBack();
    await shows(1);
    await page.goto(`/_gateway/activity/${(await list(owner, { kind: "signing", outcome: "ok" }))[0].id}`);
    await visitor.sees("the wallet's PIN");
    await check("signed");
    await page.goBack();
    await shows(1);
    await page.getByLabel("Outcome").selectOption("Any");
    await page.getByLabel("Kind").selectOption("Changes");
    await visitor.submit({ Find: MARKUP }, "Search");
    await shows(1);
    await visitor.follow(`API key ${MARKUP} created`);
    await visitor.sees("secret: hidden");
    await check("change");
    await visitor.close();
  }
});

test("each record counts once through a crash and a restore, and only while it is kept", async (t) => {
  const alone = await started(t, { activity: { keep_for: "0s" } });
  const owner = await newOwner(alone);
  const { client } = await newKey(alone, owner);
  const sent = [await client.post(MINT)];
  await refused(owner.browser.get(API), 404, "NOT_FOUND");
  assert.doesNotMatch(ok(await owner.browser.get("/_gateway/freeze")), /Activity/);
  const keepFor = (keep_for) => reloaded(alone, () => alone.configure({ activity: { keep_for } }));
  const isComplete = async () => {
    await recordOf(owner, sent[0]);
    assert.deepEqual(
      (await list(owner, { kind: "signing" })).map((item) => item.requestId),
      sent.map(idOf),
    );
    assert.deepEqual(await totals(owner), [sent.length, 0, 0]);
  };
  await keepFor("30d");
  await isComplete();
  await alone.cli(["backup", alone.path("backup")]);
  sent.unshift(await client.post(MINT));
  await until("its answer's line", async () => (await alone.audit()).at(-1).event === "signing_response");
  await alone.restart("SIGKILL");
  await isComplete();

  await alone.stop();
  await rm(alone.path("data"), { recursive: true });
  await alone.cli(["restore", alone.path("backup")]);
  await alone.start();
  await isComplete();
  await until("no lag", async () => (await metric(alone, "activity_lag_records")) === 0);
  await keepFor("1s");
  await until("nothing to be kept", async () => (await list(owner, { since: "2020-01-01" })).length === 0);
});

test("a request shows before its answer, and gets it later", async (t) => {
  const [owner, held] = [await site.newOwner(), []];
  const slow = await startUpstream((_, response) => held.push(response));
  const signer = (url) => reloaded(gateway, () => gateway.configure({ upstreams: { signer: { url } } }));
  await signer(slow.url);
  t.after(() => signer(site.signer.url).then(() => slow.close()));
  const paying = owner.key.pay(payment("3"));
  const waiting = await until("the request", async () => (await list(owner, { kind: "signing" }))[0]);
  assert.deepEqual([waiting.outcome, await totals(owner)], ["unfinished", [0, 0, 0]]);
  (await until("its arrival", () => held[0])).end("{}");
  assert.deepEqual(await recordOf(owner, await paying), { ...waiting, outcome: "ok", status: 200 });
  assert.deepEqual(await totals(owner), [1, 0, 0]);
});

test("every node gives the same activity, even after one has gone", async (t) => {
  const postgres = await startPostgres();
  const nodes = await startCluster((await postgres.database()).url, 2);
  t.after(() => Promise.all(nodes.map((node) => node.close())).then(() => postgres.stop()));
  const owner = await newOwner(nodes[0]);
  const { key } = await newKey(nodes[0], owner);
  const viewers = nodes.map((node) => ({ browser: via(node, owner.browser) }));
  const mint = (node) => node.browser({ "x-api-key": key }).post(MINT);
  const burst = async (node) => {
    const ids = [];
    while (ids.length < 50) ids.push(idOf(await mint(node)));
    return ids;
  };
  const sent = (await Promise.all([...nodes, ...nodes, ...nodes].map(burst))).flat();
  await until("all of them", async () => (await totals(viewers[1]))[0] === sent.length);
  const [here, there] = await Promise.all(viewers.map((viewer) => list(viewer, { kind: "signing" })));
  assert.deepEqual(here, there);
  assert.deepEqual(here.map((item) => item.requestId).sort(), sent.sort());
  const paged = [];
  for (let from = {}; from; ) {
    const { activity, next } = await ask(viewers[paged.length % 2], { kind: "signing", limit: 37, ...from });
    paged.push(...activity);
    from = next && { before: next };
  }
  assert.deepEqual(paged, here);

  const last = await mint(nodes[1]);
  await nodes[1].stop();
  assert.equal((await list(viewers[0], { q: idOf(last) })).length, 1);
});

test("where a backend keeps the accounts, an organization sees its own activity and no other's", async (t) => {
  const behind = await startRuled("backend", { rules: [deny("cap", { amount_over: "1000000" })] });
  t.after(behind.close);
  const [owner, other] = [await behind.newOwner(), await behind.newOwner()];
  const signInAs = ({ email }, password = backend.PASSWORD) =>
    backend.newBrowser(behind.gateway).call("sign-in/email", { email, password });
  const member = await backend.newMember(owner);
  for (const path of PATHS) await refused(member.browser.get(path), 403, "FORBIDDEN");
  const signed = await owner.session.pay(payment("5"));
  const denied = await owner.key.pay(payment("2000000"));
  const [right, wrong, foreign] = [await signInAs(member), await signInAs(member, "wrong"), await signInAs(other)];
  await owner.browser.api("organization/update-member-role", { memberId: member.memberId, role: "admin" });
  await recordOf(owner, await owner.browser.call("api-key/create", { name: "Payroll" }));

  assert.deepEqual((await recordOf(owner, signed)).facts, { asset: "EURD", amount: "5", destinations: [TREASURY] });
  assert.equal((await recordOf(owner, denied, "refused")).details.rule, "cap");
  assert.deepEqual(
    [await totals(owner), await totals(other)],
    [
      [1, 1, 0],
      [0, 0, 0],
    ],
  );
  assert.deepEqual(
    (await list(owner, { kind: "sign-in" })).map(({ requestId, email, outcome }) => [requestId, email, outcome]),
    [
      [idOf(wrong), member.email, "refused"],
      [idOf(right), member.email, "ok"],
    ],
  );
  assert.deepEqual(
    (await list(owner, { kind: "change" })).map(({ changes: [{ kind, name, to }] }) => [kind, name, to.role]),
    [
      ["key", "Payroll", undefined],
      ["member", member.email, "admin"],
      ["invitation", member.email, undefined],
      ["invitation", member.email, "member"],
    ],
  );
  assert.deepEqual(
    (await list(other)).map((item) => item.requestId),
    [idOf(foreign)],
  );

  // Joining gives an organization none of one's earlier sign-ins, and a call counts where it names.
  const { id } = await owner.browser.api("organization/invite-member", { email: other.email, role: "admin" });
  const accepted = await recordOf(
    owner,
    await other.browser.call("organization/accept-invitation", { invitationId: id }),
  );
  assert.deepEqual([accepted.changes[0].name, accepted.changes[0].to], [other.email, { status: "accepted" }]);
  await other.browser.api("organization/set-active", { organizationId: other.organizationId });
  const invitation = { email: "new@bank.test", role: "member", organizationId: owner.organizationId };
  await recordOf(owner, await other.browser.call("organization/invite-member", invitation));
  assert.deepEqual([await list(owner, { q: idOf(foreign) }), await list(other, { kind: "change" })], [[], []]);

  // No spelling of a body hides a change, even from an organization that is not the caller's active one.
  const inviting = (email) => JSON.stringify({ ...invitation, email });
  const keyIn = (organizationId, more) => JSON.stringify({ name: "Hidden", metadata: { organizationId }, ...more });
  for (const [{ browser }, call, body, kind, name = null] of [
    [other, "organization/invite-member", `\ufeff${inviting("a@bank.test")}`, "invitation", "a@bank.test"],
    [other, "organization/invite-member", inviting("b@bank.test").replace("{", '{"x":1,"x":1,'), "invitation"],
    [other, "organization/invite-member", inviting("c@bank.test").replace("{", '{"\\ud800":1,'), "invitation"],
    [member, "api-key/create", '{"name":"a","name":"b"}', "key"],
    [member, "api-key/create", keyIn("zzz"), "key"],
    [other, "api-key/create", keyIn(owner.organizationId), "key"],
    [other, "api-key/create", keyIn(owner.organizationId, { organizationId: other.organizationId }), "key"],
  ]) {
    const headers = { "content-type": "application/json" };
    const answer = await browser.fetch(`/api/auth/${call}`, { method: "POST", headers, body });
    assert.equal(answer.status, 200, await answer.text());
    const { changes, organization } = await recordOf(owner, answer);
    assert.deepEqual([changes[0].kind, changes[0].name], [kind, name], body);
    assert.notEqual(organization?.id, other.organizationId);
  }

  const browser = await launch();
  t.after(() => browser.close());
  const visitor = await Visitor.open(browser, `https://localhost:${behind.gateway.port}`, { user: owner });
  await visitor.page.goto("/_gateway/activity");
  await visitor.sees(`Member ${member.email} is now admin`);
  await visitor.audit();
  await visitor.close();
});
