// Slips that would leave a rule, a webhook or a freeze without effect, and what the operator is told of them.

import assert from "node:assert/strict";
import { copyFile, readdir, readFile, symlink, writeFile } from "node:fs/promises";
import { test } from "node:test";
import { addApprovalKey, approveWithKey, fourEyes, HOLDING, heldAs, newSigner, read } from "./support/approvals.js";
import * as backend from "./support/backend-mode.js";
import { WALLET } from "./support/dalp.js";
import { binary } from "./support/gateway.js";
import { newMember, newOwner, ok, pin, refused } from "./support/index.js";
import { fails, inCheckout, prepared, reloaded, run, started } from "./support/operating.js";
import { deny, payment, startRuled, TREASURY, transferRoute, transfers } from "./support/rules.js";

const RULE = '[[rules]]\nname = "it"\n';
const HOOK = `[[webhooks]]\nurl = "https://siem.example.test/"\nsecret = "whsec_${"A".repeat(32)}"\n`;

/** A function from more TOML to its problems, as `severity | the line's text | message; help`. */
async function checker(t, config = { routes: [transferRoute()] }) {
  const gateway = await prepared(t, config);
  const start = await readFile(gateway.configFile, "utf8");
  const check = async (more) => {
    await writeFile(gateway.configFile, `${start}\n${more}`);
    const { problems } = await gateway.json(["check"], { check: false });
    const lines = `${start}\n${more}`.split("\n");
    const place = ({ file, line }) => (file ? `line ${line}` : lines[line - 1].trim());
    return problems.map((it) => `${it.severity} | ${place(it)} | ${it.message}; ${it.suggestion}`).join("\n");
  };
  return { gateway, check };
}

async function ruledByBackend(t, config) {
  const site = await startRuled("backend", config);
  t.after(site.close);
  return site;
}

test("a file's name is not taken for a list of one", async (t) => {
  const { gateway, check } = await checker(t);
  assert.match(await check('[lists]\nblocked = "blocked.txt"'), /^error \| blocked = .*\{ file = "blocked.txt" \}.*$/);
  await writeFile(gateway.path("blocked.txt"), TREASURY);
  const array = `[lists]\nblocked = [\n"${TREASURY}",\n"blocked.txt",\n]`;
  assert.match(await check(array), /^error \| "blocked.txt", \| .*\{ file = "blocked.txt" \}$/);
  assert.match(await check(`${RULE}effect = "deny"\nassets = "blocked.txt"`), /^error \| assets = .*names a file.*$/);
  assert.equal(await check('[lists]\nblocked = { file = "blocked.txt" }\nnames = ["vault.eth"]'), "");
});

test("what is nearly a hex address gets a warning on its own line", async (t) => {
  const { gateway, check } = await checker(t);
  const [short, letter] = [TREASURY.slice(0, -1), `${TREASURY.slice(0, -1)}O`];
  const array = `[lists]\nours = [\n"${TREASURY}",\n"${short}",\n]`;
  assert.match(await check(array), new RegExp(`^warning \\| "${short}", \\| .*39 digits.*$`));
  assert.match(await check(`${RULE}effect = "deny"\nassets = ["EURD", "${letter}"]`), /^warning \| assets .*'O'.*$/);
  await writeFile(gateway.path("ours.txt"), `${TREASURY}\n# cold\n${TREASURY}0\n`);
  assert.match(await check('[lists]\nours = { file = "ours.txt" }'), /^warning \| line 3 \| .*41 digits.*$/);
});

test("a capital M is refused in a duration, but for the keys that have always read it as minutes", async (t) => {
  const { check } = await checker(t);
  const approves = `${RULE}effect = "approve"\napprovers = [{ roles = ["owner"] }]\n`;
  for (const toml of [
    `${RULE}effect = "deny"\ncount_over = { count = 5, per = "1M" }`,
    `${approves}delay = "1h 5M"`,
    `${approves}expires = "1 M"`,
    '[approvals]\neligible_after = "1M"',
    '[activity]\nkeep_for = "6M"',
  ]) {
    assert.match(await check(toml), /^error \| .*M.* \| .*minutes or months.*"30d".*$/);
  }
  assert.equal(await check('[approvals]\neligible_after = "1H 5Min"'), "");
  assert.match(await check('[session]\nfresh_for = "5M"'), /^warning \| fresh_for .*read as minutes.*$/);
});

test("a webhook's event that matches none gets a warning with the nearest", async (t) => {
  const { check } = await checker(t);
  assert.match(
    await check(`${HOOK}events = [\n"freeze",\n"signing-request",\n]`),
    /^warning \| "signing-r.*`signing_request`$/,
  );
  assert.match(await check(`${HOOK}events = ["approvals.*"]`), /^warning .*the nearest is `approval\..*$/);
  assert.equal(await check(`${HOOK}events = ["*", "approval.*", "key create", "sign-in/email", "scim/*"]`), "");
});

test("the known events include every account call, and each name that the source gives a line", async () => {
  const known = (await readFile(inCheckout("src/config/events.txt"), "utf8")).split("\n");
  const files = (await readdir(inCheckout("src"), { recursive: true })).filter((name) => name.endsWith(".rs"));
  const source = (await Promise.all(files.map((name) => readFile(inCheckout(`src/${name}`), "utf8")))).join("\n");
  const naming = [
    /(?:Endpoint::(?:get|post)|Event::new|findings\.event|operator\.(?:change|record)|\bedit|\bsave)\(\s*"([^"]+)"/g,
    /(?:Event \{ event:|\.event =|Entry::post\("[^"]+",) "([^"]+)"/g,
    /"(approval\.(?!js)\w+|scim\/\w+-\w+)"/g,
  ];
  const names = new Set(naming.flatMap((pattern) => Array.from(source.matchAll(pattern), ([, name]) => name)));
  assert.ok(names.size > 150, `only ${names.size} names were found`);
  // A page's context never writes its line.
  assert.deepEqual(
    [...names].filter((name) => !known.includes(name)),
    ["page"],
  );
});

test("a command warns when the running gateway answers by another config than the one named", async (t) => {
  const gateway = await started(t, HOLDING);
  await copyFile(gateway.configFile, gateway.path("draft.toml"));
  await symlink(gateway.configFile, gateway.path("link.toml"));
  const by = (file, args) => run(binary, [...args, "-c", file], { cwd: gateway.dir });
  for (const args of [
    ["rules", "replay"],
    ["explain", "GET", "/"],
    ["backup", "store.backup"],
  ]) {
    const { stdout, stderr } = await by("draft.toml", args);
    assert.match(stderr, /warning: the running gateway answers by its own config, .* and not by .*draft\.toml/);
    assert.doesNotMatch(stdout, /draft\.toml/);
  }
  assert.equal((await by("link.toml", ["explain", "GET", "/"])).stderr, "");
  await gateway.stop();
  assert.equal((await by("draft.toml", ["explain", "GET", "/"])).stderr, "");
});

test("doctor names an organization with too few approvers besides whoever asks", async (t) => {
  const rules = [fourEyes({ approvers: [{ roles: ["owner", "admin"], count: 2 }] })];
  const gateway = await started(t, { ...HOLDING, rules });
  const owner = await newOwner(gateway);
  const findings = async () =>
    (await gateway.json(["doctor"], { check: false })).checks.find(({ id }) => id === "approvers").findings;
  const needs = "it needs 2 of owner or admin, besides whoever asks";
  const short = [`${owner.organization.slug} has too few approvers for the rule four-eyes; ${needs}`];
  await newSigner(gateway, owner);
  await newMember(gateway, owner, "member");
  assert.deepEqual(await findings(), short);
  const third = await newSigner(gateway, owner);
  assert.deepEqual(await findings(), []);
  await gateway.cli(["user", "ban", third.email]);
  assert.deepEqual(await findings(), short);

  await reloaded(gateway, () => gateway.configure({ rules: [fourEyes({ approvers: [{ roles: ["owner"] }] })] }));
  assert.deepEqual(await findings(), []);
  assert.match((await gateway.json(["doctor"], { check: false })).advice.join("\n"), /too few .* when its owner asks/);
});

test("a freeze of what was never seen as a backend's organization is refused unless forced", async (t) => {
  const { gateway, newOwner: addOwner } = await ruledByBackend(t, {});
  const owner = await addOwner();
  ok(await owner.key.pay(payment("1")));
  const refusal = /NOTHING IS FROZEN.*plain `dalp-gateway freeze`.*--force/;
  for (const name of ["bank", owner.organizationId.toLowerCase()]) {
    assert.match(await fails(gateway, ["freeze", "--org", name]), refusal);
  }
  assert.match((await gateway.cli(["freeze", "--org", "bank", "--force"])).stdout, /A slug freezes nothing/);
  assert.match(await fails(gateway, ["freeze", "--org", "bank"]), refusal);
  await gateway.cli(["unfreeze", "--org", "bank"]);

  assert.doesNotMatch((await gateway.cli(["freeze", "--org", owner.organizationId])).stdout, /warning/);
  await refused(owner.key.pay(payment("1")), 403, "SIGNING_FROZEN");
});

test("a rule that names a backend's organization by slug or name is doubted", async (t) => {
  const { gateway, newOwner: addOwner } = await ruledByBackend(t, {});
  const owner = await addOwner();
  ok(await owner.key.pay(payment("1")));
  const slips = ["bank", "Bank", "first-national-bank-of-ghent"];
  const rules = [deny("it", { organizations: [...slips, owner.organizationId] })];
  await reloaded(gateway, () => gateway.configure({ rules }));
  const { checks, advice } = await gateway.json(["doctor"], { check: false });
  const named = (lines, pattern) => lines.flatMap((line) => line.match(pattern)?.[1] ?? []);
  assert.deepEqual(named(checks.find(({ id }) => id === "config").findings, /`(.*)` looks like a slug/), slips);
  assert.deepEqual(named(advice, /names `(.*)`, which this node has never seen/), slips);
});

test("explain claims no total for a backend's role", async (t) => {
  const { gateway } = await ruledByBackend(t, { rules: [deny("cap", { total_over: { amount: "100", per: "24h" } })] });
  const ask = ["explain", "POST", transfers(), "--role", "admin", "--body", "-"];
  const { rules } = await gateway.json(ask, { input: JSON.stringify(payment("41")) });
  assert.match(rules[0].detail, /^an unknown total so far and 41 now, of 100 in /);
});

test("a backend's wrong PIN gives back the total and the approval after a 4xx, and not after a 5xx", async (t) => {
  const rules = [fourEyes(), deny("cap", { total_over: { amount: "3000", per: "24h" } })];
  const routes = [transferRoute("dalp"), { path: "/**", upstream: "dalp" }];
  const config = { routes, rules, approvals: { eligible_after: "0s" } };
  const { dalp, gateway, close } = await backend.startInFront("1.7", { config });
  t.after(close);
  dalp.intercept = async ({ url, headers }, response) =>
    url.includes("/transfers") &&
    response
      .writeHead(Number(headers["x-answer"]), { "content-type": "application/json" })
      .end('{"message":"Invalid authentication challenge"}');
  const owner = await backend.newOwner(gateway);
  const admin = await backend.newMember(owner, "admin");
  const key = await addApprovalKey(admin, gateway.url);
  const pay = (status) =>
    owner.browser.post(transfers(), payment("2000"), { ...pin(WALLET.PINCODE), "x-answer": status });
  const id = heldAs(await pay("200"));
  ok(await approveWithKey(admin, id, key));

  assert.equal((await pay("403")).status, 403);
  assert.equal((await read(owner, id)).status, "approved");
  assert.equal((await pay("500")).status, 500);
  assert.equal((await read(owner, id)).status, "used");
  await refused(pay("200"), 403, "RULE_DENIED");
});
