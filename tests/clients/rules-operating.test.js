// What the operator sees of rules: `check`, `explain`, `rules replay`, `doctor` and reloads.

import assert from "node:assert/strict";
import { readFile, writeFile } from "node:fs/promises";
import { test } from "node:test";
import { ok, refused, until } from "./support/index.js";
import { inCheckout, prepared, reloaded } from "./support/operating.js";
import { deny, payment, STRANGER, startRuled, TREASURY, transferRoute, transfers } from "./support/rules.js";

const CAP = deny("cap", { total_over: { amount: "100", per: "24h" } });

/** A function from more TOML to what `check` says of it, each problem with the text of its line. */
async function checker(t, routes = [transferRoute()]) {
  const gateway = await prepared(t, { routes });
  const start = await readFile(gateway.configFile, "utf8");
  const check = async (more) => {
    await writeFile(gateway.configFile, `${start}\n${more}`);
    const { code, stdout } = await gateway.cli(["check", "--json"], { check: false });
    const lines = `${start}\n${more}`.split("\n");
    return { code, problems: JSON.parse(stdout).problems.map((it) => ({ ...it, text: lines[it.line - 1] })) };
  };
  return { gateway, check };
}

test("a rule that cannot work is an error with its line", async (t) => {
  const burn = { name: "burn", path: "/api/burn", upstream: "signer", namespace: "token", signing: true };
  const { check } = await checker(t, [transferRoute(), burn, { name: "page", path: "/page", upstream: "app" }]);
  const [ours, denies, approves] = ['routes = ["transfer"]', 'effect = "deny"', 'effect = "approve"'];
  const cases = [
    ['routes = ["transfre"]', /no route has the name.*transfer/, denies],
    ['routes = ["page"]', /does not sign/, denies],
    ["routes = []", /empty/, denies],
    ['amount_over = "5"', /needs the amount, which the route `burn`/, denies],
    ['amount_over = "1,000"', /not a plain decimal/, ours, denies],
    ['destination_not_in = "tresury"', /no list `tresury`.*treasury/, ours, denies],
    ['callers = ["key"]', /unknown caller/, denies],
    ['roles = ["onwer"]', /no role `onwer`.*owner/, denies],
    ['total_over = { amount = "5" }', /per/, ours, denies],
    ['count_over = { count = 5, per = "1h", by = "team" }', /organization/, denies],
    ['effect = "allow"', /deny/],
    ['delay = "1h"', /no effect on a rule that denies/, denies],
    ["approvers = []", /empty/, approves],
    ['delay = "2d"', /expires/, approves, 'approvers = [{ roles = ["owner"] }]'],
    ['amount_above = "5"', /unknown key.*amount_over/, denies],
  ];
  for (const [line, expected, ...rest] of cases) {
    const rule = ["[lists]", `treasury = ["${TREASURY}"]`, "[[rules]]", 'name = "it"', line, ...rest];
    const { code, problems } = await check(rule.join("\n"));
    const errors = problems.filter(({ severity }) => severity === "error");
    assert.deepEqual([code, errors.map(({ text }) => text)], [1, [line]], JSON.stringify(problems));
    assert.match(`${errors[0].message} ${errors[0].suggestion}`, expected);
  }
  for (const line of ['burn.amount = "amount"', 'burn.asset = "{token}"', 'page.amount = "/a"', 'brun.amount = "/a"']) {
    const { code, problems } = await check(`[facts]\n${line}`);
    assert.deepEqual([code, problems.map(({ text }) => text)], [1, [line]]);
  }

  const { code, problems } = await check(`[[rules]]\nname = "it"\n${ours}\n${denies}`);
  assert.equal(code, 0);
  assert.match(problems.map(({ message }) => message).join(), /^the signing route \/api\/burn is covered by no rule$/);
});

test("the example in docs/rules.md is a config without a warning", async (t) => {
  const { check } = await checker(t, [{ path: "/page", upstream: "app" }]);
  const example = (await readFile(inCheckout("docs/rules.md"), "utf8")).split("```toml\n")[1].split("```")[0];
  assert.deepEqual(await check(example), { code: 0, problems: [] });
});

test("a list's file is read as people save it, and a slip in it is named by line", async (t) => {
  const { gateway, check } = await checker(t);
  const withList = async (contents) => {
    await writeFile(gateway.path("list.txt"), contents);
    return check('[lists]\nknown = { file = "list.txt" }');
  };
  const saved = `\ufeff# Ours\r\n\r\n  ${TREASURY}  # cold\r\n${STRANGER}`;
  for (const contents of [saved, Buffer.from(saved, "utf16le")]) assert.equal((await withList(contents)).code, 0);
  const { code, problems } = await withList(`${TREASURY}\n${STRANGER},Bob\n${TREASURY}\u200b\n`);
  assert.deepEqual([code, problems.map(({ line }) => line)], [1, [2, 3]]);
  assert.match((await withList("")).problems[0].message, /is empty/);
});

test("a list of 100,000 addresses reloads when its file changes", async (t) => {
  const { gateway, newOwner, close } = await startRuled("gateway", {});
  t.after(close);
  const { key } = await newOwner();
  const many = Array.from({ length: 100_000 }, (_, n) => `0x${n.toString(16).padStart(40, "0")}`);
  const write = (last) => writeFile(gateway.path("known.txt"), [...many, last].join("\n"));
  await write(TREASURY);
  const rules = [deny("known", { destination_not_in: "known" })];
  await reloaded(gateway, () => gateway.configure({ lists: { known: { file: "known.txt" } }, rules }));
  ok(await key.pay(payment("1", many[77_777])));
  await refused(key.pay(payment("1", STRANGER)), 403, "RULE_DENIED");
  await write(STRANGER);
  await until("the new list", async () => (await key.pay(payment("1", STRANGER))).status === 200);
  await refused(key.pay(payment("1", TREASURY)), 403, "RULE_DENIED");
});

test("explain shows the facts and each rule's verdict, and reserves nothing", async (t) => {
  const rules = [CAP, deny("acme-only", { organizations: ["acme"], amount_over: "50" })];
  const { gateway, newOwner, close } = await startRuled("gateway", { rules });
  t.after(close);
  const [acme, other] = [await newOwner({ slug: "acme" }), await newOwner()];
  await refused(acme.key.pay(payment("60")), 403, "RULE_DENIED");
  ok(await other.key.pay(payment("60")));

  const command = ({ email }) => ["explain", "POST", transfers(), "--user", email];
  const explain = (who, amount) =>
    gateway.json([...command(who), "--body", "-"], { input: JSON.stringify(payment(amount)), check: false });
  const verdicts = ({ rules }) => rules.map(({ verdict }) => verdict);
  const over = await explain(other, "41");
  assert.deepEqual(over.facts, { asset: "EURD", amount: "41", destinations: [TREASURY] });
  assert.deepEqual([over.result, verdicts(over)], ["RULE_DENIED", ["deny", "-"]]);
  assert.match(over.rules[0].detail, /^60 so far and 41 now, of 100 in /);
  assert.deepEqual(verdicts(await explain(acme, "51")), ["-", "deny"]);
  assert.deepEqual(verdicts(await explain(other, "40")), ["-", "-"]);
  assert.equal((await explain(other, "1e1")).result, "FACT_UNREADABLE");
  assert.match((await gateway.cli(command(other), { check: false })).stdout, /--body FILE/);

  await writeFile(gateway.path("body.json"), `\ufeff${JSON.stringify(payment("40"))}\r\n`);
  const { stdout } = await gateway.cli([...command(other), "--body", gateway.path("body.json")]);
  assert.match(stdout, /^amount +40$/m);
  ok(await other.key.pay(payment("40")));
});

test("replay says what new rules would have done, and doctor names the keys that nothing bounds", async (t) => {
  const { gateway, newOwner, close } = await startRuled("gateway", {});
  t.after(close);
  const { key, keyId, session, email } = await newOwner();
  const reader = await gateway.json(["key", "create", "--user", email, "--permission", "token:read"]);
  const doctor = async () => (await gateway.cli(["doctor"], { check: false })).stdout;
  assert.match(await doctor(), new RegExp(`${keyId}.* can sign anything at transfer`));
  assert.doesNotMatch(await doctor(), new RegExp(`${reader.id}.* can sign anything`));

  assert.equal((await key.pay(payment("90"), "EURD", { "x-answer": "400" })).status, 400);
  for (const amount of ["60", "50", "40"]) ok(await session.pay(payment(amount)));
  ok(await key.pay(payment("1", STRANGER), "USDD"));
  ok(await key.pay(payment("1e3")));

  const rules = [CAP, deny("treasury", { callers: ["api-key"], destination_not_in: "treasury" })];
  await reloaded(gateway, () => gateway.configure({ lists: { treasury: [TREASURY] }, rules }));
  const { verdicts, requests } = await gateway.json(["rules", "replay"]);
  assert.deepEqual(verdicts, { allow: 3, approve: 0, deny: 2, unknown: 1 });
  assert.deepEqual(
    requests.map(({ facts, now, rule }) => [facts, now, rule]),
    [
      [`50 of EURD to ${TREASURY}`, "deny", "cap"],
      [`1 of USDD to ${STRANGER}`, "deny", "treasury"],
      [`EURD to ${TREASURY}`, "unknown", "cap"],
    ],
  );
  assert.doesNotMatch(await doctor(), /can sign anything/);
});
