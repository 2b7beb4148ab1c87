// Check 6 in front of a backend that verifies wallet values itself, and has no lock or memory of its own.

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { after, before, test } from "node:test";
import { decodeJwt } from "jose";
import { MINT, mint, newOwner, startInFront } from "./support/backend-mode.js";
import { WALLET } from "./support/dalp.js";
import { ok, pin, refused, until } from "./support/index.js";

let dalp;
let gateway;
let close;
before(async () => {
  ({ dalp, gateway, close } = await startInFront("1.7", { config: { identity: { more_wallet_types: ["OIDC_MFA"] } } }));
});
after(() => close?.());

const sha256 = (text) => createHash("sha256").update(text).digest("hex");
const wrong = (answer) => refused(answer, 500, "PORTAL_ERROR");
const guess = async (person, times) => {
  for (let n = 0; n < times; n++) await wrong(mint(person, `10000${n}`));
};

/** Sends these very bytes, and returns the status with the bytes that the backend got. */
async function relayed({ browser }, path, body, headers = {}) {
  let got;
  dalp.intercept = async (request, response) => {
    if (request.method !== "POST") return false;
    got = Buffer.concat(await request.toArray()).toString();
    return response.end("{}");
  };
  const type = body === undefined ? {} : { "content-type": "application/json" };
  const response = await browser.fetch(path, { method: "POST", body, headers: { ...type, ...headers } });
  dalp.intercept = null;
  return [response.status, got ?? (await response.json()).code];
}

test("a value is required, of a known type, and the proof says who verified it", async () => {
  const owner = await newOwner(gateway);
  const judged = dalp.judged.length;
  await refused(owner.browser.post(MINT, { amount: "5" }), 403, "WALLET_VERIFICATION_REQUIRED");
  await refused(mint(owner, "x", "PASSKEY"), 400, "UNSUPPORTED_VERIFICATION_TYPE");
  await refused(mint(owner, "x", "SMS"), 400, "UNSUPPORTED_VERIFICATION_TYPE");
  assert.equal(dalp.judged.length, judged);
  for (const _ of [1, 2]) ok(await mint(owner, "", "OIDC_MFA"));

  ok(await mint(owner));
  const proof = decodeJwt(dalp.requests.at(-1).headers["x-gateway-token"]);
  const line = (await gateway.audit()).find(({ details }) => details?.jti === proof.jti);
  assert.deepEqual([proof.wallet, line.verification], ["BACKEND", "BACKEND"]);
  // Neither hash covers the PIN, so trying all PINs against them finds nothing.
  assert.deepEqual([proof.body_sha256, line.details.body_sha256], Array(2).fill(sha256('{"amount":"5"}')));
});

test("the backend's error for a wrong value comes with the attempts that are left", async () => {
  const owner = await newOwner(gateway);
  const left = async (code) => (await mint(owner, code)).headers.get("x-wallet-attempts-left");
  assert.deepEqual([await left("100000"), await left(WALLET.PINCODE)], ["4", null]);
  for (const expected of "43210") assert.equal(await left("100000"), expected);
  await refused(mint(owner), 429, "WALLET_LOCKED");
});

test("the body goes on unchanged, and a value from the headers is written into it", async () => {
  const owner = await newOwner(gateway);
  const headers = pin(WALLET.PINCODE);
  const written = `"walletVerification":{"secretVerificationCode":"${WALLET.PINCODE}","verificationType":"PINCODE"}`;
  const whole = `{ "amount": 1.000000000000000000001,\n "walletVerification": {"secretVerificationCode": "1"} }`;
  const RPC = "/api/rpc/token/mint";
  const cases = [
    [MINT, whole, {}, whole],
    [MINT, '{ "amount": 1e2 }', headers, `{${written}, "amount": 1e2 }`],
    [MINT, undefined, headers, `{${written}}`],
    [RPC, '{"json":{"amount":"1"},"meta":[]}', headers, `{"json":{${written},"amount":"1"},"meta":[]}`],
    [RPC, `{${written},"json":{}}`, {}, `{"json":{${written}}}`],
  ];
  for (const [path, body, more, expected] of cases) {
    assert.deepEqual(await relayed(owner, path, body, more), [200, expected]);
  }
  ok(await owner.browser.post(MINT, { amount: "5" }, headers));
});

test("a request from which the backend could read another value than the gateway's is refused", async () => {
  const owner = await newOwner(gateway);
  const headers = pin("111111");
  const other = '{"secretVerificationCode":"222222"}';
  const cases = [
    [MINT, `{"walletVerification":${other}}`, {}],
    [MINT, `{"json":{"walletVerification":${other}}}`, {}],
    [MINT, '{"walletVerification":{"SecretVerificationCode":"222222"}}', {}],
    [`${MINT}?wallet%56erification[secretVerificationCode]=222222`, "{}", {}],
    [
      MINT,
      "walletVerification[secretVerificationCode]=222222",
      { "content-type": "application/x-www-form-urlencoded" },
    ],
    [MINT, "{}", { "content-disposition": 'inline; filename="a"' }],
    [MINT, "[]", {}],
    ["/api/rpc/token/mint", '{"json":{},"meta":[[3,"wallet\\u0056erification"]]}', {}],
  ];
  for (const [path, body, more] of cases) {
    assert.equal((await relayed(owner, path, body, { ...headers, ...more }))[0], 400, `${path} ${body}`);
  }
});

test("of 40 parallel wrong PINs the backend judges five, and 12 parallel right ones all pass", async () => {
  const owner = await newOwner(gateway);
  (await Promise.all(Array.from({ length: 12 }, () => mint(owner)))).forEach((answer) => void ok(answer));

  const judged = dalp.judged.length;
  const answers = await Promise.all(Array.from({ length: 40 }, (_, n) => mint(owner, String(100_000 + n))));
  assert.equal(dalp.judged.length - judged, 5);
  assert.equal(answers.filter(({ body }) => body.code === "WALLET_LOCKED").length, 35);
  const failures = (await gateway.audit()).filter(
    (line) => line.user === owner.id && line.event === "wallet_verification",
  );
  assert.equal(failures.length, 5);

  await gateway.restart("SIGKILL");
  await refused(mint(owner), 429, "WALLET_LOCKED");
  ok(await mint(owner, "saved-1", "SECRET_CODES"));
  ok(await mint(owner));
});

test("a one-time value works once, in parallel, under any spelling and after a kill", async () => {
  const owner = await newOwner(gateway);
  const answers = await Promise.all(Array.from({ length: 10 }, () => mint(owner, "770001", "OTP")));
  assert.deepEqual(answers.map(({ status }) => status).sort(), [200, ...Array(9).fill(403)]);
  ok(await mint(owner, "saved-2", "SECRET_CODES"));
  await gateway.restart("SIGKILL");
  await refused(mint(owner, "770 001", "OTP"), 403, "WALLET_VERIFICATION_FAILED");
  await refused(mint(owner, "SAVED2", "SECRET_CODES"), 403, "WALLET_VERIFICATION_FAILED");

  // The backend refuses the amount before it looks at the code.
  assert.equal((await mint(owner, "770002", "OTP", 5)).status, 400);
  ok(await mint(owner, "770002", "OTP"));
});

test("a revert is no wrong value, a right value clears the count, and a catch-all's success does not", async () => {
  const owner = await newOwner(gateway);
  for (let n = 0; n < 6; n++) await wrong(mint(owner, WALLET.PINCODE, "PINCODE", "0"));
  await guess(owner, 4);
  ok(await mint(owner));
  await guess(owner, 4);
  assert.equal((await relayed(owner, "/api/v2/ignores-the-value", "{}", pin("999999")))[0], 200);
  await guess(owner, 1);
  await refused(mint(owner), 429, "WALLET_LOCKED");

  assert.match((await gateway.cli(["wallet", "list"])).stdout, new RegExp(`${owner.id} +5 +yes`));
  await gateway.cli(["wallet", "unlock", owner.id]);
  ok(await mint(owner));
});

test("a guess counts although its client leaves, and however the backend wraps its error", async () => {
  const owner = await newOwner(gateway);
  const errors = [
    { json: { code: "FORBIDDEN" } },
    { error: { id: "WALLET_VERIFICATION_FAILED" } },
    { data: { dapiError: { id: "FORBIDDEN" } } },
    { code: "ECHO", input: "x".repeat(200_000) },
  ];
  for (const [n, error] of errors.entries()) {
    dalp.intercept = (request, response) =>
      request.method === "POST" &&
      response.writeHead(403, { "content-type": "application/json" }).end(JSON.stringify(error));
    assert.deepEqual((await mint(owner, `20000${n}`)).body, error);
  }

  const leaving = new AbortController();
  dalp.intercept = (request) => void (request.method === "POST" && leaving.abort());
  const headers = { "content-type": "application/json", ...pin("300000") };
  await assert.rejects(
    owner.browser.fetch(MINT, { method: "POST", headers, body: '{"amount":"5"}', signal: leaving.signal }),
  );
  dalp.intercept = null;
  await until("the fifth guess", () => dalp.judged.includes("300000"));
  await refused(mint(owner), 429, "WALLET_LOCKED");
});
