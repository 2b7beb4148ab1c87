// A real Ethereum node as the signing upstream. Its accounts are unlocked, so whatever reaches it is signed.

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { after, before, test } from "node:test";
import { createRemoteJWKSet, customFetch, jwtVerify } from "jose";
import { createWalletClient, http, parseEther } from "viem";
import { generatePrivateKey, privateKeyToAddress } from "viem/accounts";
import { startAnvil } from "./support/anvil.js";
import { addUser, enrol, newMember, newOwner, ok, pin, signIn, startGateway } from "./support/index.js";

const ETHER = parseEther("1");

let anvil;
let node;
let account;
let gateway;
let owner;

before(async () => {
  anvil = await startAnvil();
  ({ node, account } = anvil);
  gateway = await startGateway(({ config }) => ({
    upstreams: { node: { url: anvil.url, signing: true, strip_prefix: "/rpc" } },
    routes: [{ path: "/rpc", upstream: "node", namespace: "transaction", signing: true }, ...config.routes],
  }));
  owner = await newOwner(gateway, { name: "Дима Müller" });
});
after(async () => {
  anvil.stop();
  await gateway?.close();
});

/** Sends one ether to a new address. Returns what arrived there, and the gateway's refusal if any. */
async function pay(browser, headers = {}) {
  let refusal;
  const onFetchResponse = async (response) => {
    if (!response.ok) refusal = `${response.status} ${(await response.clone().json()).code}`;
  };
  const options = {
    fetchFn: browser.fetch,
    fetchOptions: { headers },
    onFetchResponse,
    retryCount: 0,
    timeout: 60_000,
  };
  const wallet = createWalletClient({ account, transport: http(`${gateway.url}/rpc`, options) });
  const to = privateKeyToAddress(generatePrivateKey());
  const sent = () => node.getTransactionCount({ address: account, blockTag: "pending" });
  const before = await sent();
  // Without a chain, viem sends eth_sendTransaction and nothing else.
  const hash = await wallet
    .sendTransaction({ to, value: ETHER, chain: null })
    .catch((error) => assert.ok(refusal, error));
  if (hash) await node.waitForTransactionReceipt({ hash });
  return { refusal, arrived: await node.getBalance({ address: to }), transactions: (await sent()) - before };
}

const moves = async (...payment) =>
  assert.deepEqual(await pay(...payment), { refusal: undefined, arrived: ETHER, transactions: 1 });
const stays = async (refusal, ...payment) =>
  assert.deepEqual(await pay(...payment), { refusal, arrived: 0n, transactions: 0 });
const newKey = (actions) =>
  owner.browser.api("api-key/create", { permissions: { transaction: actions } }, pin(owner.pin));
const withKey = ({ key }) => gateway.browser({ "x-api-key": key });

test("the balance moves for a session with the right PIN", () => moves(owner.browser, pin(owner.pin)));

test("the balance moves for a key with write scope, until it is revoked", async () => {
  const key = await newKey(["write"]);
  await moves(withKey(key));
  await moves(gateway.browser({ authorization: `Bearer ${key.key}` }));
  await owner.browser.api("api-key/delete", { keyId: key.id });
  await stays("401 INVALID_API_KEY", withKey(key));
});

test("the balance stays without a session", () => stays("401 UNAUTHORIZED", gateway.browser(), pin(owner.pin)));

test("the balance stays without 2FA", async () => {
  const user = await addUser(gateway, { org: owner.organization.slug, role: "owner" });
  await stays("403 TWO_FACTOR_SETUP_REQUIRED", await signIn(gateway, user), pin(owner.pin));
});

test("the balance stays without an organization", async () => {
  const { browser } = await enrol(gateway, await addUser(gateway));
  await browser.api("wallet/pincode/enable", { pincode: "271828" });
  await stays("403 NO_ACTIVE_ORGANIZATION", browser, pin("271828"));
});

test("the balance stays for a member's role", async () => {
  const { browser } = await newMember(gateway, owner);
  await browser.api("wallet/pincode/enable", { pincode: "271828" });
  await stays("403 FORBIDDEN", browser, pin("271828"));
});

test("the balance stays with a missing or wrong PIN", async () => {
  await stays("403 WALLET_VERIFICATION_REQUIRED", owner.browser);
  await stays("403 WALLET_VERIFICATION_FAILED", owner.browser, pin("000000"));
});

test("the balance stays for a read-only key", async () => stays("403 FORBIDDEN", withKey(await newKey(["read"]))));

test("jose verifies the tokens against the JWKS", async () => {
  const keys = createRemoteJWKSet(new URL("/api/auth/jwks", gateway.url), {
    [customFetch]: gateway.browser().fetch,
    timeoutDuration: 60_000,
  });
  const verify = (token, audience) => jwtVerify(token, keys, { issuer: gateway.url, audience, algorithms: ["ES256"] });

  const token = ok(await owner.browser.get("/api/v2/tokens")).headers["x-gateway-token"];
  const { iat, exp, ...claims } = (await verify(token, "app")).payload;
  const identity = { sub: owner.id, email: owner.email, name: owner.name, org: owner.organization.id, role: "owner" };
  assert.deepEqual(claims, { ...identity, iss: gateway.url, aud: "app", auth_method: "session", email_verified: true });
  assert.equal(exp - iat, 60);
  await assert.rejects(verify(token, "signer"), { code: "ERR_JWT_CLAIM_VALIDATION_FAILED" });
  const [header, , signature] = token.split(".");
  const forged = Buffer.from(JSON.stringify({ ...claims, iat, exp, aud: "signer" })).toString("base64url");
  await assert.rejects(verify(`${header}.${forged}.${signature}`, "signer"), {
    code: "ERR_JWS_SIGNATURE_VERIFICATION_FAILED",
  });

  const seen = ok(await owner.browser.post("/api/v2/tokens/0x1/mints?dry=0", { amount: "5" }, pin(owner.pin)));
  const { wallet, htm, htu, body_sha256, jti } = (await verify(seen.headers["x-gateway-token"], "signer")).payload;
  assert.deepEqual([wallet, htm, htu], ["PINCODE", "POST", "/api/v2/tokens/0x1/mints?dry=0"]);
  assert.equal(body_sha256, createHash("sha256").update(seen.body).digest("hex"));
  assert.ok(jti);
});

test("accounts, sessions, keys and the PIN survive a restart", async () => {
  const key = await newKey(["write"]);
  await gateway.restart("SIGKILL");
  await moves(owner.browser, pin(owner.pin));
  await moves(withKey(key));
  await moves(await signIn(gateway, owner), pin(owner.pin));
});
