// What the commands do about an operator's slips: misspelt values, and steps that cannot be undone.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { after, before, test } from "node:test";
import { addUser, binary, newOwner, ok, pin, startGateway, until } from "./support/index.js";
import { fails, newKey, prepared } from "./support/operating.js";

const MINT = "/api/v2/tokens/1/mints";
let gateway;
let anna;

before(async () => {
  gateway = await startGateway();
  anna = await newOwner(gateway, { email: "anna@example.test", slug: "bank", organizationName: "First Reserve" });
});
after(() => gateway.close());

const cli = (line) => gateway.cli(line.split(" "));
const keyNamed = (name) => newKey(gateway, anna, ["--name", name, "--permission", "token:read,write"]);

/** Runs a line of shell in a pseudo-terminal, and types `answer` if it is asked. */
async function inTerminal(line, answer, on = gateway) {
  const child = spawn("script", ["--quiet", "--return", "--command", line, "/dev/null"], {
    cwd: on.dir,
    env: { ...process.env, SHELL: "/bin/sh", GATEWAY: binary },
  });
  const closed = once(child, "close");
  let screen = "";
  child.stdout.setEncoding("utf8").on("data", (chunk) => {
    screen += chunk;
  });
  try {
    await until("a question or the end", () => screen.includes("[y/N]") || child.exitCode !== null);
    const asked = screen.includes("[y/N]");
    if (asked) child.stdin.write(answer ?? "n\n");
    await until("the end", () => child.exitCode !== null);
    return { code: (await closed)[0], screen, asked };
  } finally {
    child.kill();
  }
}

test("a value that can match nothing draws a warning with the nearest right one, and exit code 0", async () => {
  await gateway.browser().get(MINT);
  await until("the refusal's line", async () => (await gateway.json(["audit", "search", "--result", "refused"]))[0]);
  const create = "key create --user anna@example.test --permission";
  const cases = [
    [`${create} tkoen:read`, /no route has the namespace `tkoen`.*did you mean `token`/],
    [`${create} gti:read`, /`gti`.*use one of: token/],
    ["audit search --result failed", /is `refused`/],
    ["audit search --result success", /is `ok`/],
    ["audit search --result wallet_lokced", /is `WALLET_LOCKED`/],
    ["audit search --result WALLET_LOCKED", /`WALLET_LOCKED`\n/],
    ["audit search --event sign-in", /is `sign-in\/email`/],
    ["audit search --event signin", /is `sign-in\/email`/],
    ["audit search --user ana@example.test", /did you mean `anna@example.test`/],
    ["audit search --user zoe@example.test", /`zoe@example.test`\n/],
    ["audit search --org bnak", /did you mean `bank`/],
    ["audit search --since 1h --until 2h", /is not before --until/],
    ["audit search --since 2999-01-01", /in the future/],
    ["audit search --request-id 1234", /32 hexadecimal digits/],
    [`explain PSOT ${MINT}`, /did you mean `POST`/],
    ["explain GET https://locahlost/", /did you mean `localhost`/],
  ];
  for (const [line, warning] of cases) {
    const { stdout, stderr } = await cli(line);
    assert.match(stderr, /^warning: /, line);
    assert.match(stderr, warning, line);
    assert.doesNotMatch(stdout, /warning/, line);
  }
  const sound = [
    `${create} token:read`,
    `${create} *:read`,
    "audit search --user ANNA@example.test --until 2001-01-01",
  ];
  for (const line of [...sound, `explain POST ${MINT}`]) assert.equal((await cli(line)).stderr, "", line);
});

test("a misspelt name fails as before, names the nearest, and never repeats a key", async () => {
  const { id, key } = await keyNamed("settlement");
  const [session] = await gateway.json(["session", "list"]);
  const cases = [
    ["user ban anna@exmaple.test", /did you mean `anna@example.test`/],
    ["user show anna", /did you mean `anna@example.test`/],
    ["user show zoe@example.test", /see `dalp-gateway user list`/],
    ["key list --user ana@example.test", /did you mean `anna@example.test`/],
    ["org members bnak", /did you mean `bank`/],
    ["key disable setlement", /did you mean `settlement`/],
    [`key disable ${id.slice(0, -1)}`, new RegExp(`did you mean \`${id}\``)],
    [`session revoke ${session.id.slice(1)}`, new RegExp(`did you mean \`${session.id}\``)],
  ];
  for (const [line, hint] of cases) assert.match(await fails(gateway, line.split(" ")), hint, line);
  assert.match(await fails(gateway, ["org", "members", "first reserve"]), /did you mean `bank`/);
  assert.ok(!(await fails(gateway, ["key", "revoke", `${key}x`])).includes(key));
});

test("a key goes by its name, unless that is another's too, or another's id", async () => {
  const key = await keyNamed("nightly");
  const { stdout, stderr } = await cli("key disable nightly");
  assert.equal(stdout, `Key ${key.id}: disabled.\n`);
  assert.match(stderr, /\(nightly\) of anna@example.test in bank/);
  assert.equal((await gateway.json(["explain", "POST", MINT, "--key", "nightly"])).result, "KEY_DISABLED");
  for (const line of ["enable nightly", "set-limit nightly 5", "rotate nightly"]) {
    assert.equal((await gateway.json(["key", ...line.split(" ")])).id, key.id);
  }

  const [twin, impostor] = [await keyNamed("nightly"), await keyNamed(key.id)];
  assert.match(
    await fails(gateway, ["key", "revoke", "nightly"]),
    new RegExp(`2 keys have that name.*${twin.id}`, "s"),
  );
  assert.equal((await gateway.json(["key", "revoke", key.id])).id, key.id);
  ok(await twin.client.post(MINT));
  ok(await impostor.client.post(MINT));
});

test("on a terminal, what cannot be undone asks first, and changes nothing without a yes", async () => {
  const { key, client } = await keyNamed("treasury");
  const changes = async () => (await gateway.json(["audit", "search"])).filter((line) => line.operator).length;
  const earlier = await changes();
  const cases = [
    [`key revoke ${key}`, /Revoke the key \w+ \(treasury\) of anna@example.test in bank\?/],
    ["key rotate treasury", /stops working at once/],
    ["org delete bank", /Delete the organization bank \(members 1, API keys \d+\)\?/],
    ["org remove-member bank anna@example.test", /Remove anna@example.test \(owner\) from bank\?/],
    ...[
      "user remove",
      "user recover",
      "user reset-2fa",
      "user set-password",
      "wallet reset",
      "passkey remove --user",
    ].map((command) => [`${command} ${anna.id}`, /anna@example.test\?/]),
    ["session revoke --all", /everyone's sessions/],
    ["rotate signing-key --now", /token-signing keys/],
    ["audit accept --from 2 --reason gone", /audit records/],
    ["import better-auth --from postgres://127.0.0.1:1/none", /--dry-run/],
  ];
  for (const [at, [line, question]] of cases.entries()) {
    // No, only Enter, the end of input, and a word that merely starts like yes.
    const { code, screen } = await inTerminal(`"$GATEWAY" ${line}`, ["n\n", "\n", "\x04", "yesterday\n"][at % 4]);
    assert.match(screen, question);
    assert.match(screen, /nothing was changed/);
    assert.deepEqual([code, screen.includes(key)], [1, false], line);
  }
  assert.equal(await changes(), earlier);
  ok(await client.post(MINT));

  assert.equal((await inTerminal('"$GATEWAY" key revoke treasury', " Y \n")).code, 0);
  assert.equal((await client.post(MINT)).status, 401);
  const missing = await inTerminal('"$GATEWAY" user remove ana@example.test');
  assert.deepEqual([missing.asked, missing.code], [false, 1]);
});

test("nothing is asked of a script, with --yes, or before what can be undone", async () => {
  const lines = [
    '"$GATEWAY" key revoke ID --yes',
    '"$GATEWAY" key revoke ID --json',
    '"$GATEWAY" key revoke ID </dev/null',
    'out=$("$GATEWAY" key revoke ID)',
    'set -m; "$GATEWAY" key revoke ID & wait $!',
    '"$GATEWAY" key disable ID',
  ];
  for (const line of lines) {
    const { id, client } = await keyNamed("scripted");
    const { code, asked, screen } = await inTerminal(line.replace("ID", id));
    assert.deepEqual([code, asked, (await client.post(MINT)).status], [0, false, 401], `${line}\n${screen}`);
  }
});

test("the question works with the gateway stopped", async (t) => {
  const stopped = await prepared(t);
  const { email } = await addUser(stopped);
  const { code, asked } = await inTerminal(`"$GATEWAY" user remove ${email}`, "yes\n", stopped);
  assert.deepEqual([code, asked, await stopped.json(["user", "list"])], [0, true, []]);
});

test("audit search shows each line's target, and its JSON is the lines as they are", async () => {
  await keyNamed("payroll");
  await cli("key disable payroll");
  assert.match((await cli("audit search --limit 1")).stdout, /TARGET.*\n.*key disable.* key payroll /);
  await cli("key revoke payroll");
  assert.match((await cli("audit search --limit 1")).stdout, /key revoke.* key payroll /);
  await cli("org invite bank ben@example.test");
  assert.match((await cli("audit search --limit 1")).stdout, /ben@example.test.* organization bank /);
  ok(await anna.browser.post("/api/v2/tokens/EURD/mints", {}, pin(anna.pin)));
  assert.match(
    (await cli("audit search --event signing_request --limit 1")).stdout,
    /POST \/api\/v2\/tokens\/EURD\/mints/,
  );
  assert.deepEqual((await gateway.json(["audit", "search"]))[0], (await gateway.audit())[0]);
});

test("explain shows slugs, and the upstream even for a refusal", async () => {
  const { stdout } = await cli(`explain POST ${MINT} --user anna@example.test`);
  assert.match(stdout, /owner in bank/);
  assert.ok(!stdout.includes(anna.organization.id));
  assert.match((await cli(`explain POST ${MINT}`)).stdout, /to the upstream signer.*Refused with UNAUTHORIZED/s);
  assert.match((await cli("explain GET /api/x --websocket")).stdout, /to the upstream app.*Refused with 403/s);
  const { route, upstream } = await gateway.json(["explain", "GET", "/api/x", "--websocket"]);
  assert.deepEqual([route, upstream], [null, "app"]);
});
