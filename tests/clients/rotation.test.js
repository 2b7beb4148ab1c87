// Rotating the token-signing key and the key file, and losing the key file.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { copyFile, readFile, rm, stat, writeFile } from "node:fs/promises";
import { test } from "node:test";
import { createLocalJWKSet, jwtVerify } from "jose";
import { addUser, newOwner, ok, pin, signIn } from "./support/index.js";
import { fails, newKey, prepared, started } from "./support/operating.js";

const MINT = "/api/v2/tokens/1/mints";

const tokenFor = async ({ browser }) => ok(await browser.get("/page")).headers["x-gateway-token"];
const keyOf = async (token, jwks) => (await jwtVerify(token, createLocalJWKSet(jwks))).protectedHeader.kid;

test("a new signing key is published before it signs, so a cached JWKS keeps working", async (t) => {
  const gateway = await started(t);
  const owner = await newOwner(gateway);
  const cached = await owner.browser.api("jwks");
  const { kid, signsFrom } = await gateway.json(["rotate", "signing-key"]);
  assert.ok(Date.parse(signsFrom) > Date.now());
  for (const then of [() => {}, () => gateway.restart()]) {
    await then();
    assert.deepEqual(
      (await owner.browser.api("jwks")).keys.map((key) => key.kid),
      [cached.keys[0].kid, kid],
    );
    assert.equal(await keyOf(await tokenFor(owner), cached), cached.keys[0].kid);
  }
});

test("rotate signing-key --now withdraws the old key from the next request", async (t) => {
  const gateway = await started(t);
  const owner = await newOwner(gateway);
  const old = await tokenFor(owner);
  await gateway.cli(["rotate", "signing-key"]);
  const { kid } = await gateway.json(["rotate", "signing-key", "--now"]);
  const jwks = await owner.browser.api("jwks");
  assert.deepEqual(
    jwks.keys.map((key) => key.kid),
    [kid],
  );
  await assert.rejects(keyOf(old, jwks), { code: "ERR_JWKS_NO_MATCHING_KEY" });
  assert.equal(await keyOf(await tokenFor(owner), jwks), kid);
  const signed = ok(await owner.browser.post(MINT, {}, pin(owner.pin)));
  assert.equal(await keyOf(signed.headers["x-gateway-token"], jwks), kid);
});

test("rotating the key file keeps every credential, and the old file opens only older backups", async (t) => {
  const gateway = await started(t);
  const owner = await newOwner(gateway);
  const key = await newKey(gateway, owner);
  const [keyFile, older, newer] = ["master.key", "older", "newer"].map((name) => gateway.path(name));
  const old = await readFile(keyFile, "utf8");
  await gateway.cli(["backup", older]);

  const { retired } = await gateway.json(["rotate", "key-file"]);
  assert.notEqual(await readFile(keyFile, "utf8"), old);
  assert.deepEqual([await readFile(retired, "utf8"), (await stat(keyFile)).mode & 0o777], [old, 0o600]);
  await gateway.cli(["backup", newer]);
  await gateway.restart("SIGKILL");
  ok(await key.client.post(MINT));
  ok(await owner.browser.post(MINT, {}, pin(owner.pin)));
  ok(await (await signIn(gateway, owner)).get("/page"));
  assert.equal((await gateway.json(["audit", "verify"])).ok, true);

  await gateway.stop();
  await copyFile(retired, keyFile);
  assert.match(await fails(gateway, ["run"]), /is the wrong one/);
  await rm(gateway.path("data"), { recursive: true });
  assert.match(await fails(gateway, ["restore", newer]), /is the wrong one/);
  await gateway.cli(["restore", older]);
});

test("a missing, wrong or damaged key file is named, and never replaced", async (t) => {
  const gateway = await prepared(t);
  await addUser(gateway);
  const keyFile = gateway.path("master.key");
  const right = await readFile(keyFile, "utf8");
  const cases = [
    [null, "is missing"],
    [`dalp-gateway-key-v1:${"0".repeat(64)}\n`, "is the wrong one"],
    [right.slice(0, 40), "is damaged"],
    ["", "is damaged"],
  ];
  for (const [contents, cause] of cases) {
    await (contents === null ? rm(keyFile) : writeFile(keyFile, contents));
    for (const command of [["run"], ["user", "list"], ["rotate", "key-file"], ["backup", gateway.path("backup")]]) {
      const said = await fails(gateway, command);
      assert.ok(said.includes(`the key file ${keyFile} ${cause}`), said);
    }
    assert.equal(existsSync(keyFile) ? await readFile(keyFile, "utf8") : null, contents);
  }
  await writeFile(keyFile, `\ufeff${right.trim()}\r\n`);
  assert.equal((await gateway.json(["user", "list"])).length, 1);
});

test("backup and doctor notice a key file that was lost while the gateway runs", async (t) => {
  const gateway = await started(t);
  await rm(gateway.path("master.key"));
  assert.match(await fails(gateway, ["backup", gateway.path("backup")]), /master\.key is missing/);
  assert.match(await fails(gateway, ["doctor"]), /master\.key is missing/);
});
