// `init --backend`, then `run`, in front of the real Better Auth and oRPC servers.

import assert from "node:assert/strict";
import { appendFile, readdir, readFile, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { startDalp, VERSIONS, WALLET } from "./support/dalp.js";
import { binary, newPassword, ok, refused, startUpstream, Totp } from "./support/index.js";
import { prepared, run, scratch } from "./support/operating.js";

const NAVIGATION = { accept: "text/html", "sec-fetch-mode": "navigate" };

/** A running gateway whose config is as `init` wrote it, but for a free port for metrics. */
async function initialised(t, version, options) {
  const gateway = await prepared(t);
  const dalp = await startDalp(version, { publicUrl: gateway.url, ...options });
  t.after(() => dalp.close());
  await rm(gateway.configFile);
  const report = await gateway.json(["init", "--backend", dalp.url, "--public-url", gateway.url]);
  await appendFile(gateway.configFile, `\n[metrics]\nlisten = "${gateway.config.metrics.listen}"\n`);
  await gateway.start();
  return { gateway, dalp, report };
}

async function signUp(gateway, name) {
  const [browser, password] = [gateway.browser({ origin: gateway.url }), newPassword()];
  const { user } = await browser.api("sign-up/email", { name, email: `${name}@example.test`, password });
  const enrol = async () => {
    const { totpURI } = await browser.api("two-factor/enable", { password });
    await browser.api("two-factor/verify-totp", { code: await new Totp(totpURI).next() });
  };
  return { id: user.id, browser, enrol };
}

const init = (folder, url) => run(binary, ["init", "--backend", url], { cwd: folder, check: false });

for (const version of VERSIONS) {
  test(`init --backend, then run, protects Better Auth ${version} with no editing`, async (t) => {
    const { gateway, dalp, report } = await initialised(t, version);
    for (const seen of [
      /\/api\/v2\/spec\.json/,
      /oRPC at \/api\/rpc/,
      /with organizations and with 2FA/,
      /\/onboarding/,
    ]) {
      assert.match(report.found.join("\n"), seen);
    }
    assert.match(report.assumed.join("\n"), /pages\.invitation/);
    assert.deepEqual((await gateway.json(["check"])).problems, []);
    await gateway.cli(["routes", "check", `${dalp.url}/api/v2/spec.json`, "--rpc", "/api/rpc"]);
    const [, again] = (await readFile(gateway.configFile, "utf8")).match(/dalp-gateway (routes generate .*) >/);
    assert.equal((await gateway.cli(again.split(" "))).stdout, await readFile(gateway.path("routes.toml"), "utf8"));

    const stranger = gateway.browser();
    for (const path of ["/", "/tokens", "/auth/sign-in", "/assets/app.js", "/api/v2/spec.json", "/api/v2/health"]) {
      ok(await stranger.get(path, NAVIGATION), path);
    }
    dalp.requests.length = 0;
    for (const path of ["/api/v2/tokens", "/api/v1/tokens"]) await refused(stranger.get(path), 401, "UNAUTHORIZED");
    await refused(stranger.post("/upload"), 401, "UNAUTHORIZED");
    assert.deepEqual(dalp.requests, []);

    const owner = await signUp(gateway, "owner");
    await refused(owner.browser.get("/api/v2/tokens"), 403, "TWO_FACTOR_SETUP_REQUIRED");
    ok(await owner.browser.get("/api/v2/users/me"));
    ok(await owner.browser.post("/api/rpc/user/me"));
    await owner.enrol();
    const { id: organizationId } = await owner.browser.api("organization/create", { name: "Bank", slug: "bank" });
    ok(await owner.browser.post("/api/rpc/token/list"));
    const mint = (client, more) => client.post("/api/v2/tokens/bond/mints", { amount: "5", ...more });
    await refused(mint(owner.browser), 403, "WALLET_VERIFICATION_REQUIRED");
    ok(await mint(owner.browser, { walletVerification: { secretVerificationCode: WALLET.PINCODE } }));

    const member = await signUp(gateway, "member");
    await member.enrol();
    await dalp.auth.api.addMember({ body: { userId: member.id, organizationId, role: "member" } });
    await member.browser.api("organization/set-active", { organizationId });
    const document = "A".repeat(3_000_000);
    assert.deepEqual(ok(await member.browser.post("/api/v2/users/me/kyc", { document })), { size: document.length });
    ok(await member.browser.post("/api/rpc/user/kyc", { json: { document } }));

    const body = { userId: owner.id, metadata: { organizationId }, permissions: { token: ["write"] } };
    const client = gateway.browser({ "x-api-key": (await dalp.auth.api.createApiKey({ body })).key });
    ok(await mint(client));
    assert.equal(ok(await client.get("/api/v2/transaction-requests/7")).state, "COMPLETED");
    await refused(client.post("/api/v2/users/me/kyc", { document: "" }), 403, "FORBIDDEN");
    await refused(client.get("/api/v2/users/me"), 403, "FORBIDDEN");
    const reader = await dalp.auth.api.createApiKey({ body: { ...body, permissions: { user: ["read"] } } });
    ok(await gateway.browser({ "x-api-key": reader.key }).get("/api/v2/users/me"));
    assert.equal(dalp.signed.length, 2);
  });
}

test("init --backend sees that a backend has no organizations", async (t) => {
  const { gateway } = await initialised(t, "1.3", { organizations: false });
  const user = await signUp(gateway, "solo");
  await user.enrol();
  ok(await user.browser.post("/api/v2/users/me/kyc", { document: "A" }));
});

test("init --backend finds another base path, cookie and sign-in page, and says what it assumed", async (t) => {
  const json = (body) => [200, { "content-type": "application/json" }, JSON.stringify(body)];
  const answers = {
    "/": [302, { location: "/account/login?next=/" }],
    "/account/login": [200, { "content-type": "text/html" }, '<link href="/api/theme.css?v=1">'],
    "/v3/spec.json": json({ openapi: "3.1.0", paths: { "/notes": { get: { operationId: "note.list" } } } }),
    "/auth/get-session": json(null),
    "/auth/sign-out": [400, { "set-cookie": "__Secure-bank.session_token=; Max-Age=0" }],
    "/api/health": json({}),
  };
  const backend = await startUpstream(({ url }, response) => {
    const [status, headers, body] = answers[url] ?? [404];
    response.writeHead(status, headers).end(body);
  });
  t.after(() => backend.close());
  const folder = await scratch(t);
  const { code, stdout, stderr } = await init(folder, `${backend.url}/v3`);
  assert.equal(code, 0, stderr);
  assert.match(stdout, /Assumed:\n.*under \/v3\.\n.*oRPC is at \/api\/rpc[\s\S]*a password alone signs in/);
  const config = await readFile(join(folder, "gateway.toml"), "utf8");
  const lines = ['base_path = "/auth"', 'cookie = "bank.session_token"', "organizations = false", "required = false"];
  for (const line of [...lines, 'sign_in = "/account/login"']) assert.ok(config.includes(`\n${line}\n`), line);
  const route = async (path) =>
    JSON.parse((await run(binary, ["explain", "GET", path, "--json"], { cwd: folder })).stdout).route;
  for (const path of ["/api/theme.css", "/api/health", "/v3/spec.json"])
    assert.equal((await route(path)).access, "public");
  for (const path of ["/v3/notes", "/v3/other", "/api/other"]) assert.equal((await route(path)).access, "member");
  assert.equal((await route("/v3/transaction-requests/7/stream")).namespace, "transaction");
});

test("init --backend says what is missing, overwrites nothing and leaves nothing behind", async (t) => {
  const dalp = await startDalp("1.7");
  t.after(() => dalp.close());
  const folder = await scratch(t);
  const failsWith = async (cause, files = []) => {
    const { code, stderr } = await init(folder, dalp.url);
    assert.equal(code, 1);
    assert.match(stderr, cause);
    assert.deepEqual(await readdir(folder), files);
  };
  const answer = (path, status, body) => {
    dalp.intercept = ({ url }, response) => url.includes(path) && Boolean(response.writeHead(status).end(body));
  };
  answer("spec.json", 404);
  await failsWith(/no OpenAPI description[\s\S]*\/api\/v2\/spec\.json: 404/);
  answer("spec.json", 200, '{"openapi":"3.1.0","paths":{');
  await failsWith(/spec\.json: it is not valid JSON/);
  answer("get-session", 404);
  await failsWith(/no Better Auth/);
  answer("two-factor/enable", 503);
  await failsWith(/does not tell whether the backend has that plugin/);
  dalp.intercept = null;
  await writeFile(join(folder, "routes.toml"), "mine");
  await failsWith(/routes\.toml exists/, ["routes.toml"]);
  await dalp.close();
  await failsWith(/Connection refused/, ["routes.toml"]);
});
