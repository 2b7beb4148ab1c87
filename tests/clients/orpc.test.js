// The real oRPC client calling a real oRPC server through the gateway.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { after, before, test } from "node:test";
import { createORPCClient, isDefinedError, ORPCError, safe } from "@orpc/client";
import { RPCLink } from "@orpc/client/fetch";
import { BatchLinkPlugin } from "@orpc/client/plugins";
import { os } from "@orpc/server";
import { RPCHandler } from "@orpc/server/node";
import { BatchHandlerPlugin } from "@orpc/server/plugins";
import { decodeJwt } from "jose";
import { newMember, newOwner, pin, startGateway, Totp } from "./support/index.js";

const AMOUNT = 2n ** 256n - 1n;

const calls = [];
let server;
let gateway;
let owner;
let totp;
let secretCodes;

before(async () => {
  const procedure = os.handler(({ input, context }) => {
    calls.push(input);
    return { input, wallet: decodeJwt(context.headers["x-gateway-token"]).wallet };
  });
  const burn = os.errors({ PAUSED: { status: 409 } }).handler(({ errors }) => Promise.reject(errors.PAUSED()));
  const handler = new RPCHandler(
    { token: { list: procedure, mint: procedure, burn } },
    { plugins: [new BatchHandlerPlugin()] },
  );
  server = createServer(async (request, response) => {
    const { matched } = await handler.handle(request, response, {
      prefix: "/api/rpc",
      context: { headers: request.headers },
    });
    if (!matched) response.writeHead(404).end();
  });
  server.keepAliveTimeout = 0;
  await once(server.listen(0, "127.0.0.1"), "listening");
  const route = { upstream: "rpc", namespace: "token", protocol: "orpc" };
  gateway = await startGateway({
    upstreams: { rpc: { url: `http://127.0.0.1:${server.address().port}` } },
    routes: [
      { ...route, path: "/api/rpc/token/list", action: "read" },
      { ...route, path: "/api/rpc/token/**", signing: true },
    ],
  });
  owner = await newOwner(gateway);
  totp = new Totp((await owner.browser.api("wallet/two-factor/enable", {}, pin(owner.pin))).totpURI);
  await owner.browser.api("wallet/two-factor/verify-totp", { code: await totp.next() });
  ({ secretCodes } = await owner.browser.api("wallet/secret-codes/generate", {}, pin(owner.pin)));
  await owner.browser.api("wallet/secret-codes/confirm", { stored: true });
});
after(async () => {
  await gateway?.close();
  server.close();
});

const client = (browser, options) =>
  createORPCClient(
    new RPCLink({ url: `${gateway.url}/api/rpc`, fetch: (request) => browser.fetch(request), ...options }),
  ).token;
const verification = (verificationType, secretVerificationCode) => ({
  walletVerification: { verificationType, secretVerificationCode },
});

/** Asserts a typed error and that no procedure ran, and returns the error. */
async function rejects(call, status, code) {
  const before = calls.length;
  const { error } = await safe(call());
  assert.ok(error instanceof ORPCError, `got ${error}`);
  assert.deepEqual([error.status, error.code, isDefinedError(error), calls.length], [status, code, false, before]);
  return error;
}

for (const [type, next] of Object.entries({
  PINCODE: () => owner.pin,
  OTP: () => totp.next(),
  SECRET_CODES: () => secretCodes.pop(),
})) {
  test(`${type} in the input confirms a call, and the procedure gets all but the code`, async () => {
    const input = { to: "0x1", amount: AMOUNT, at: new Date(0), note: "Дима" };
    const confirmed = { ...verification(type, await next()), ...input };
    assert.deepEqual(await client(owner.browser).mint(confirmed), { input, wallet: type });
    if (type !== "PINCODE")
      await rejects(() => client(owner.browser).mint(confirmed), 403, "WALLET_VERIFICATION_FAILED");
  });
}

test("the headers confirm a call too, and a key needs neither", async () => {
  const headers = pin(secretCodes.pop(), "SECRET_CODES");
  assert.equal((await client(owner.browser, { headers }).mint({})).wallet, "SECRET_CODES");
  const { key } = await owner.browser.api("api-key/create", {}, pin(owner.pin));
  assert.equal((await client(gateway.browser({ "x-api-key": key })).mint({})).wallet, "API_KEY");
});

test("a read is a POST that a member may make without a wallet", async () => {
  const member = client((await newMember(gateway, owner)).browser);
  assert.deepEqual((await member.list({ page: 2 })).input, { page: 2 });
  const { data } = await rejects(() => member.mint(verification("PINCODE", owner.pin)), 403, "FORBIDDEN");
  const why = "The role member may not write in token.";
  const fix = "Ask an owner of your organization for access.";
  assert.deepEqual(data, { namespace: "token", action: "write", retryable: false, why, fix });
});

test("refusals are typed errors that say what to do", async () => {
  const { mint } = client(owner.browser);
  const signedOut = await rejects(() => client(gateway.browser()).list(), 401, "UNAUTHORIZED");
  assert.equal(signedOut.data.location, "/auth/sign-in");
  const missing = await rejects(() => mint({}), 403, "WALLET_VERIFICATION_REQUIRED");
  assert.deepEqual(missing.data.factors, ["PINCODE", "OTP", "SECRET_CODES"]);
  assert.match(missing.message, /wallet PIN/);
  await rejects(() => mint(verification("PINCODE", "000000")), 403, "WALLET_VERIFICATION_FAILED");
  await rejects(() => mint(verification("PASSKEY", owner.pin)), 400, "UNSUPPORTED_VERIFICATION_TYPE");
  await rejects(() => client(gateway.browser({ "x-api-key": "sm_dalp_unknown" })).list(), 401, "INVALID_API_KEY");
});

test("account codes never sign", async () => {
  const { mint } = client(owner.browser);
  const code = await owner.totp.next();
  await rejects(() => mint(verification("OTP", code)), 403, "WALLET_VERIFICATION_FAILED");
  await rejects(() => mint(verification("SECRET_CODES", owner.backupCodes[0])), 403, "WALLET_VERIFICATION_FAILED");
});

test("the server's own typed errors pass through", async () => {
  const { error } = await safe(client(owner.browser).burn(verification("PINCODE", owner.pin)));
  assert.deepEqual([error.code, error.status, isDefinedError(error)], ["PAUSED", 409, true]);
});

test("a batch cannot carry a write through a read's route", async () => {
  const plugins = [
    new BatchLinkPlugin({ groups: [{ condition: () => true, context: {} }], url: `${gateway.url}/api/rpc/token/list` }),
  ];
  const batched = client(owner.browser, { plugins });
  const before = calls.length;
  const results = await Promise.all([safe(batched.list({})), safe(batched.mint({}))]);
  assert.ok(results.every(({ error }) => error));
  assert.equal(calls.length, before);
  await rejects(
    () => client(owner.browser, { headers: { "x-orpc-batch": "buffered" } }).list({}),
    400,
    "BATCH_NOT_ALLOWED",
  );
});
