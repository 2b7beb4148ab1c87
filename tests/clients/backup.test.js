// `backup` and `restore`.

import assert from "node:assert/strict";
import { copyFile, readFile, rm, stat, writeFile } from "node:fs/promises";
import { test } from "node:test";
import {
  addPasskey,
  addUser,
  answerChallenge,
  newOwner,
  ok,
  pin,
  refused,
  SoftwarePasskey,
  signIn,
} from "./support/index.js";
import { addRecoveryCodes, addWalletTotp, fails, newKey, prepared, started } from "./support/operating.js";
import { startPostgres } from "./support/postgres.js";

const MINT = "/api/v2/tokens/1/mints";

async function backUp(gateway, name = "backup") {
  await gateway.cli(["backup", gateway.path(name)]);
  return gateway.path(name);
}

/** Loses the store, restores it, and serves again. Returns what `restore` printed. */
async function recover(gateway, file, ...flags) {
  await gateway.stop();
  await rm(gateway.path("data"), { recursive: true });
  const { stdout } = await gateway.cli(["restore", file, ...flags]);
  await gateway.start();
  return stdout;
}

async function lists(gateway) {
  const all = [];
  for (const kind of ["user", "org", "key", "session", "wallet"]) all.push(await gateway.json([kind, "list"]));
  return all;
}

test("a backup of a running gateway restores everything, and holds no secret in the clear", async (t) => {
  const gateway = await started(t);
  const owner = await newOwner(gateway, { name: "Дима Müller" });
  const [key, [recoveryCode]] = [await newKey(gateway, owner), await addRecoveryCodes(owner)];
  const passkey = new SoftwarePasskey(gateway.url);
  await addPasskey(owner.browser, passkey);
  ok(await key.client.post(MINT));
  const [before, jwks] = [await lists(gateway), await owner.browser.api("jwks")];

  const file = await backUp(gateway);
  assert.equal((await stat(file)).mode & 0o777, 0o600);
  const lines = (await readFile(file, "utf8")).trim().split("\n").slice(1, -1);
  const contents = lines
    .map((line) => JSON.parse(line))
    .map(([name, value]) => `${name} ${atob(value)}`)
    .join("\n");
  assert.ok(contents.includes(owner.email));
  const secrets = [
    owner.password,
    "$argon2",
    owner.totp.secret,
    key.key,
    recoveryCode,
    ...owner.browser.cookies.values(),
  ];
  for (const secret of secrets) assert.ok(!contents.includes(secret), secret);

  await recover(gateway, file);
  assert.deepEqual([await lists(gateway), await owner.browser.api("jwks")], [before, jwks]);
  ok(await key.client.post(MINT));
  ok(await owner.browser.post(MINT, {}, pin(owner.pin)));
  ok(await (await signIn(gateway, owner)).post(MINT, {}, pin(recoveryCode, "SECRET_CODES")));
  const device = gateway.browser();
  await device.api("passkey/verify-authentication", await answerChallenge(device, passkey));
  ok(await device.get("/page"));
  assert.equal((await gateway.json(["audit", "search", "--event", "restore"])).length, 1);
  assert.equal((await gateway.json(["audit", "verify"])).ok, true);
});

test("a backup taken during writes is consistent", async (t) => {
  const gateway = await started(t);
  const owner = await newOwner(gateway);
  const keys = [];
  let writing = true;
  const writers = [1, 2].map(async () => {
    while (writing && keys.length < 60) keys.push(await newKey(gateway, owner));
  });
  keys.push(await newKey(gateway, owner));
  const acknowledged = keys.map(({ id }) => id);
  const file = await backUp(gateway).finally(() => {
    writing = false;
  });
  await Promise.all(writers);

  await recover(gateway, file);
  const restored = (await gateway.json(["key", "list"])).map(({ id }) => id);
  for (const id of acknowledged) assert.ok(restored.includes(id));
  // A key is a record and its indexes: all of them, or none.
  for (const { id, client } of keys) {
    assert.equal((await client.get("/api/v2/tokens")).status, restored.includes(id) ? 200 : 401);
  }
});

test("a restore cannot bring a spent wallet OTP back to life", async (t) => {
  const gateway = await started(t);
  const owner = await newOwner(gateway);
  const totp = await addWalletTotp(owner);
  const file = await backUp(gateway);
  const spent = pin(await totp.next(), "OTP");
  ok(await owner.browser.post(MINT, {}, spent));

  await recover(gateway, file);
  await refused(owner.browser.post(MINT, {}, spent), 403, "WALLET_VERIFICATION_FAILED");
  assert.equal(gateway.signer.seen.length, 1);

  // The restore spends up to the step after its own, which may be one more than was used.
  const signs = async () => (await owner.browser.post(MINT, {}, pin(await totp.next(), "OTP"))).status === 200;
  assert.ok((await signs()) || (await signs()) || (await signs()), "later codes work");
});

test("restore warns that what was revoked returns, and --revoke ends sessions, keys and recovery codes", async (t) => {
  const gateway = await started(t);
  const owner = await newOwner(gateway);
  const [key, [recoveryCode]] = [await newKey(gateway, owner), await addRecoveryCodes(owner)];
  const passkey = new SoftwarePasskey(gateway.url);
  await addPasskey(owner.browser, passkey);
  const file = await backUp(gateway);
  await gateway.cli(["key", "revoke", key.id]);

  assert.match(await recover(gateway, file), /warning: Whatever was revoked or spent since then is back.*--revoke/);
  ok(await key.client.get("/api/v2/tokens"));

  const keyIds = async () => (await gateway.browser().api("jwks")).keys.map(({ kid }) => kid);
  const [oldKey] = await keyIds();
  assert.match(await recover(gateway, file, "--revoke"), /have ended/);
  assert.deepEqual(
    (await keyIds()).map((kid) => kid === oldKey),
    [false],
  );
  await refused(key.client.get("/api/v2/tokens"), 401, "INVALID_API_KEY");
  await refused(owner.browser.get("/page"), 401, "UNAUTHORIZED");
  await assert.rejects(signIn(gateway, owner), /verify-backup-code answered 401/);
  const device = gateway.browser();
  await device.api("passkey/verify-authentication", await answerChallenge(device, passkey));
  assert.equal((await device.post(MINT, {}, pin(recoveryCode, "SECRET_CODES"))).status, 403);
  assert.deepEqual(gateway.signer.seen, []);
  ok(await device.post(MINT, {}, pin(owner.pin)));
});

test("backup overwrites no file, and restore overwrites no data", async (t) => {
  const gateway = await prepared(t);
  await addUser(gateway);
  const file = await backUp(gateway);
  const bytes = await readFile(file);
  await addUser(gateway);
  assert.match(await fails(gateway, ["backup", file]), /exists; choose another name/);
  assert.deepEqual(await readFile(file), bytes);
  assert.match(await fails(gateway, ["backup", gateway.path("no/such/folder")]), /writing .*no\/such\/folder/);

  assert.match(await fails(gateway, ["restore", file]), /already holds data/);
  await gateway.start();
  assert.match(await fails(gateway, ["restore", file]), /already running/);
  assert.equal((await gateway.json(["user", "list"])).length, 2);
});

test("restore refuses a damaged backup or the wrong key file, and writes nothing", async (t) => {
  const [source, target] = [await prepared(t), await prepared(t)];
  const { email } = await addUser(source);
  const file = await backUp(source);
  assert.match(await fails(target, ["restore", file]), /key file .*master\.key is missing/);
  await writeFile(target.path("master.key"), `dalp-gateway-key-v1:${"0".repeat(64)}\n`);
  assert.match(await fails(target, ["restore", file]), /key file .*master\.key is the wrong one/);
  await copyFile(source.path("master.key"), target.path("master.key"));

  const text = await readFile(file, "utf8");
  const lines = text.split("\n");
  const damaged = [
    ["", /not a dalp-gateway backup/],
    [await readFile(source.configFile), /not a dalp-gateway backup/],
    [text.slice(0, text.length / 2), /damaged/],
    [lines.slice(0, -2).join("\n"), /ends after \d+ entries/],
    [lines.toSpliced(1, 1).join("\n"), /checksum/],
    [text.replace(email, `x${email}`), /checksum/],
    [text + text, /checksum/],
    [text.replace('"dalp_gateway_backup":1', '"dalp_gateway_backup":2'), /format version 2/],
  ];
  for (const [contents, cause] of damaged) {
    await writeFile(target.path("damaged"), contents);
    assert.match(await fails(target, ["restore", target.path("damaged")]), cause);
  }
  await target.cli(["restore", file]);
  assert.deepEqual(await target.json(["user", "list"]), await source.json(["user", "list"]));
});

test("a backup moves a deployment from the embedded store to PostgreSQL and back", async (t) => {
  const [gateway, postgres] = [await started(t), await startPostgres()];
  t.after(postgres.stop);
  const owner = await newOwner(gateway);
  const before = await lists(gateway);
  for (const [name, url] of [
    ["embedded", (await postgres.database()).url],
    ["postgres", undefined],
  ]) {
    const file = await backUp(gateway, name);
    await gateway.stop();
    await gateway.configure({ store: { url } });
    await recover(gateway, file);
    assert.deepEqual(await lists(gateway), before);
    ok(await owner.browser.post(MINT, {}, pin(owner.pin)));
  }
});
