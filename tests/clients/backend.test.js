// The gateway in front of real Better Auth servers that keep their own login: who is let in, and until when.

import assert from "node:assert/strict";
import { after, before, describe, test } from "node:test";
import { createORPCClient, safe } from "@orpc/client";
import { RPCLink } from "@orpc/client/fetch";
import { createLocalJWKSet, jwtVerify } from "jose";
import {
  enrol,
  MINT,
  mint,
  newBrowser,
  newKey,
  newMember,
  newOwner,
  PASSWORD,
  reads,
  signUp,
  startInFront,
  statusAlone,
} from "./support/backend-mode.js";
import { authClient, data, fails } from "./support/better-auth.js";
import { VERSIONS, WALLET } from "./support/dalp.js";
import { ok, refused, Totp, until } from "./support/index.js";

const NAVIGATION = { "sec-fetch-mode": "navigate" };
const TOKENS = "/api/v2/tokens";

/** The client of the backend's own version. */
async function clientOf(version, browser) {
  if (version !== "1.3") return authClient(browser);
  const { createAuthClient } = await import("better-auth-1.3/client");
  const { twoFactorClient, organizationClient, apiKeyClient } = await import("better-auth-1.3/client/plugins");
  const plugins = [twoFactorClient(), organizationClient(), apiKeyClient()];
  return createAuthClient({ baseURL: browser.gateway.url, fetchOptions: { customFetchImpl: browser.fetch }, plugins });
}

const rpcClient = (browser) =>
  createORPCClient(new RPCLink({ url: `${browser.gateway.url}/api/rpc`, fetch: (request) => browser.fetch(request) }));

for (const version of VERSIONS) {
  describe(`in front of Better Auth ${version}`, () => {
    let dalp;
    let gateway;
    let close;
    before(async () => {
      const config = { identity: { account_paths: ["/api/v2/users/*/suspension"] } };
      ({ dalp, gateway, close } = await startInFront(version, { config }));
    });
    after(() => close?.());

    const lastAt = (url) => dalp.requests.findLast((request) => request.url === url);

    test("the real clients sign up, enrol, found an organization, make a key, sign and sign out", async () => {
      const browser = newBrowser(gateway);
      const [client, rpc] = [await clientOf(version, browser), rpcClient(browser)];
      const [email, password] = ["real-client@bank.test", PASSWORD];
      await data(client.signUp.email({ name: "Real", email, password }));
      const totp = new Totp((await data(client.twoFactor.enable({ password }))).totpURI);
      await data(client.twoFactor.verifyTotp({ code: await totp.next() }));
      const { id } = await data(client.organization.create({ name: "Real", slug: "real" }));
      assert.deepEqual(await rpc.token.list(), { tokens: ["bond"], for: email });
      const walletVerification = { secretVerificationCode: WALLET.PINCODE };
      assert.equal((await rpc.token.mint({ token: "bond", amount: "7", walletVerification })).by, email);
      for await (const { tick } of await rpc.token.events()) if (tick === 2) break;
      assert.equal(ok(await browser.post("/api/v2/users/me/kyc", { document: "A".repeat(2e6) })).size, 2e6);

      const key = await data(client.apiKey.create({ name: "ci", metadata: { organizationId: id } }));
      const robot = rpcClient(gateway.browser({ "x-api-key": key.key }));
      assert.equal((await robot.token.mint({ token: "bond", amount: "8" })).by, email);
      await data(client.apiKey.delete({ keyId: key.id }));
      assert.equal((await safe(robot.token.list())).error.code, "INVALID_API_KEY");

      await data(client.signOut());
      assert.equal((await safe(rpc.token.list())).error.code, "UNAUTHORIZED");
      await fails(client.signIn.email({ email, password: "not the password" }), 401, "INVALID_EMAIL_OR_PASSWORD");
      assert.equal((await data(client.signIn.email({ email, password }))).twoFactorRedirect, true);
      await data(client.twoFactor.verifyTotp({ code: await totp.next() }));
      await data(client.organization.setActive({ organizationId: id }));
      assert.equal((await data(client.getSession())).user.email, email);
      assert.equal((await rpc.token.list()).for, email);
    });

    test("a copied session outlives its sign-out at the backend alone, and not through the gateway", async () => {
      const { browser } = await newOwner(gateway);
      await browser.api("get-session");
      assert.ok(browser.cookieHeader.includes("session_data"));
      const thief = browser.copy();
      await reads(thief);
      await browser.api("sign-out", {});

      assert.equal(await statusAlone(dalp, thief), 200);
      await refused(thief.get(TOKENS), 401, "UNAUTHORIZED");
      await refused(thief.call("api-key/create", {}), 401, "UNAUTHORIZED");
      assert.equal((await thief.copy().call("list-sessions")).status, 401);
    });

    test("the backend alone serves a user without 2FA, and the gateway leads them through each step", async () => {
      const person = await signUp(gateway);
      const { browser } = person;
      const sentTo = async () => (await browser.get("/tokens?a=1", NAVIGATION)).headers.get("location");
      assert.equal(await statusAlone(dalp, browser), 200);

      const { data: advice } = await refused(browser.get(TOKENS), 403, "TWO_FACTOR_SETUP_REQUIRED");
      assert.deepEqual([advice.location, advice.retryable], ["/auth/two-factor-setup", false]);
      assert.ok(advice.why && advice.fix);
      await refused(browser.call("api-key/create", {}), 403, "TWO_FACTOR_SETUP_REQUIRED");
      assert.equal(await sentTo(), "/auth/two-factor-setup?redirectTo=%2Ftokens%3Fa%3D1");
      const tooLong = await browser.get(`/tokens?${"%22&".repeat(7000)}`, NAVIGATION);
      assert.equal(tooLong.headers.get("location"), "/auth/two-factor-setup?redirectTo=%2Ftokens");
      ok(await browser.get("/auth/two-factor-setup", NAVIGATION));
      assert.equal(ok(await browser.get("/api/v2/users/me")).email, person.email);

      await enrol(person);
      await refused(browser.get(TOKENS), 403, "NO_ACTIVE_ORGANIZATION");
      assert.equal(await sentTo(), "/onboarding?redirectTo=%2Ftokens%3Fa%3D1");
      ok(await browser.get("/onboarding", NAVIGATION));
      await browser.api("organization/create", { name: "Own", slug: "own" });
      await reads(browser);
      await refused(newBrowser(gateway).get("/api/v2/users/me"), 401, "UNAUTHORIZED");
    });

    test("a cached caller costs no look-up, and parallel first requests share one", async () => {
      const { browser } = await newOwner(gateway);
      const asked = dalp.lookups().length;
      await Promise.all(Array.from({ length: 20 }, () => reads(browser)));
      await reads(browser);
      const lookups = dalp.lookups().slice(asked);
      assert.deepEqual(
        lookups.map(({ url }) => url),
        ["/api/auth/get-session?disableCookieCache=true", "/api/auth/organization/get-active-member"],
      );
      assert.match(lookups[0].headers.cookie, /^__Secure-better-auth\.session_token=[^;]+$/);
      assert.equal(lookups[0].headers["x-forwarded-for"], browser.headers["x-forwarded-for"]);
    });

    test("a change of role, a removal, a switch and a reset each hold from the next request", async () => {
      const owner = await newOwner(gateway);
      const member = await newMember(owner, "admin");
      const { client } = await newKey(dalp, member);
      const write = (browser) => browser.post("/api/v2/users/me/kyc", { document: "x" });
      for (const each of [member.browser, client]) ok(await write(each));

      await owner.browser.api("organization/update-member-role", { memberId: member.memberId, role: "member" });
      for (const each of [member.browser, client]) await refused(write(each), 403, "FORBIDDEN");
      const role = ["member", "admin"];
      await owner.browser.api("organization/update-member-role", { memberId: member.memberId, role });
      ok(await write(member.browser));
      await owner.browser.api("organization/remove-member", { memberIdOrEmail: member.email });
      await refused(member.browser.get(TOKENS), 403, "NO_ACTIVE_ORGANIZATION");
      await refused(client.get(TOKENS), 401, "INVALID_API_KEY");

      await reads(owner.browser);
      const second = await owner.browser.api("organization/create", { name: "Second", slug: "second" });
      await reads(owner.browser);
      assert.equal(lastAt(TOKENS).headers["x-gateway-organization-id"], second.id);
      const stranger = newBrowser(gateway);
      await stranger.api("request-password-reset", { email: owner.email });
      await stranger.api("reset-password", { token: dalp.resetTokens.at(-1), newPassword: `${PASSWORD}!` });
      await refused(owner.browser.get(TOKENS), 401, "UNAUTHORIZED");
    });

    test("a ban ends sessions, keys and open streams, by the account API or by a listed path", async () => {
      const [admin, first, second] = await Promise.all([1, 2, 3].map(() => newOwner(gateway)));
      dalp.db.user.find(({ id }) => id === admin.id).role = "admin";
      const { client } = await newKey(dalp, first);
      await Promise.all([client, first.browser, second.browser].map(reads));
      const stream = await first.browser.fetch("/api/v2/token-events");

      await admin.browser.api("admin/ban-user", { userId: first.id });
      await refused(first.browser.get(TOKENS), 401, "UNAUTHORIZED");
      await refused(client.get(TOKENS), 401, "INVALID_API_KEY");
      await assert.rejects(stream.text());

      await reads(second.browser);
      ok(await admin.browser.post(`/api/v2/users/${second.id}/suspension`));
      await refused(second.browser.get(TOKENS), 401, "UNAUTHORIZED");
    });

    test("one tenant's changes cost other tenants no look-up", async () => {
      const [busy, quiet] = await Promise.all([newOwner(gateway), newOwner(gateway)]);
      const member = await newMember(busy);
      await reads(quiet.browser);
      await busy.browser.api("update-user", { name: "Busy" });
      await busy.browser.api("organization/remove-member", { memberIdOrEmail: member.email });
      await busy.browser.call("admin/ban-user", { userId: quiet.id });
      await newBrowser(gateway).call("reset-password", { token: "made-up", newPassword: PASSWORD });
      const asked = dalp.lookups().length;
      await reads(quiet.browser);
      assert.equal(dalp.lookups().length, asked);
    });

    test("a signing write asks anew, so a change behind the gateway's back stops it at once", async () => {
      const owner = await newOwner(gateway);
      await reads(owner.browser);
      dalp.db.member.find(({ userId }) => userId === owner.id).role = "member";
      await refused(mint(owner), 403, "FORBIDDEN");
      assert.equal(dalp.signed.at(-1).amount, "8");
      dalp.db.member.find(({ userId }) => userId === owner.id).role = "owner";
      const asked = dalp.lookups().length;
      ok(await mint(owner));
      assert.ok(dalp.lookups().length > asked);
    });

    test("a key is held to its scope, its creator's membership and the gateway's limit", async () => {
      const [owner, other] = await Promise.all([newOwner(gateway), newOwner(gateway)]);
      const reader = await newKey(dalp, owner, { permissions: { token: ["list"], user: ["delete"] } });
      await reads(reader.client);
      await refused(reader.client.post(MINT, { amount: "1" }), 403, "FORBIDDEN");
      await refused(reader.client.post("/api/v2/users/me/kyc", { document: "x" }), 403, "FORBIDDEN");
      await refused(reader.client.call("api-key/create", {}), 403, "FORBIDDEN");
      const writer = await newKey(dalp, owner, { permissions: { token: ["create"] } });
      ok(await writer.client.post(MINT, { amount: "1" }));

      for (const metadata of [{ organizationId: other.organizationId }, { note: "none" }]) {
        const { client } = await newKey(dalp, owner, { metadata });
        assert.match((await refused(client.get(TOKENS), 401, "INVALID_API_KEY")).message, /organizationId/);
      }
      await refused(gateway.browser({ "x-api-key": "sm_dalp_AAAAAAAAAAAAAAAA" }).get(TOKENS), 401, "INVALID_API_KEY");
      await owner.browser.api("api-key/update", { keyId: writer.id, enabled: false });
      await refused(writer.client.post(MINT, { amount: "1" }), 401, "KEY_DISABLED");
      const old = await newKey(dalp, owner);
      dalp.db.apikey.find(({ id }) => id === old.id).expiresAt = new Date(Date.now() - 1000);
      await refused(old.client.get(TOKENS), 401, "KEY_EXPIRED");

      const limited = await newKey(dalp, owner);
      await gateway.cli(["key", "set-limit", limited.id, "3"]);
      const answers = await Promise.all(Array.from({ length: 8 }, () => limited.client.get(TOKENS)));
      assert.deepEqual(answers.map(({ status }) => status).sort(), [200, 200, 200, 429, 429, 429, 429, 429]);
      const spent = await newKey(dalp, owner, { rateLimitEnabled: true, rateLimitMax: 2, rateLimitTimeWindow: 60_000 });
      assert.ok((await refused(spent.client.get(TOKENS), 429, "RATE_LIMITED")).data.retryAfter > 0);
    });

    test("the backend gets the one credential that was judged, and other upstreams get none", async () => {
      const [owner, unenrolled] = await Promise.all([newOwner(gateway), signUp(gateway)]);
      const tokenOf = ({ browser }) => browser.cookies.get("__Secure-better-auth.session_token");
      const [own, other] = [tokenOf(owner), tokenOf(unenrolled)];
      const { key } = await newKey(dalp, owner);
      const name = "__Secure-better-auth.session_token";
      const requests = [
        { authorization: `Bearer ${own}`, cookie: `${name}=${other}` },
        { "x-api-key": key, authorization: `Bearer ${other}`, cookie: `${name}=${other}` },
        { authorization: other, cookie: `${name}=${own}` },
        { cookie: `theme=dark; a=1, ${name}=${other}; ${name} =${other}; ${name}=${own}` },
      ];
      for (const headers of requests) {
        assert.equal((await reads(gateway.browser(headers))).for, owner.email);
        assert.ok(!JSON.stringify(lastAt(TOKENS).headers).includes(other), JSON.stringify(headers));
      }
      assert.equal(lastAt(TOKENS).headers.cookie, `theme=dark; ${name}=${own}`);
      // A bearer token that spells a cached cookie is not that cookie.
      const pair = `${name}=${own.replace(".", "%2E")}`;
      await reads(gateway.browser({ cookie: pair }));
      const spelled = { authorization: `Bearer ${pair}`, cookie: `${name}=${other}` };
      await refused(gateway.browser(spelled).get(TOKENS), 401, "UNAUTHORIZED");

      for (const headers of requests.slice(0, 2)) {
        const seen = ok(await gateway.browser(headers).get("/other/page")).headers;
        assert.deepEqual([seen.cookie, seen.authorization, seen["x-api-key"]], [undefined, undefined, undefined]);
        const keys = createLocalJWKSet(await gateway.browser().get("/_gateway/jwks.json").then(ok));
        const { payload } = await jwtVerify(seen["x-gateway-token"], keys, { audience: "app" });
        assert.deepEqual([payload.sub, payload.name, payload.org], [owner.id, "Zoë", owner.organizationId]);
      }
    });

    test("a key cannot pass for its creator's session at the account API", async () => {
      const { client, key } = await newKey(dalp, await newOwner(gateway), { permissions: { token: ["read"] } });
      await refused(client.call("list-sessions"), 403, "FORBIDDEN");
      await refused(gateway.browser({ authorization: `Bearer ${key}` }).call("list-sessions"), 403, "FORBIDDEN");
      await refused(client.call("organization/invite-member", { email: "a@b.test", role: "owner" }), 403, "FORBIDDEN");
      assert.ok((await client.api("get-session")).user);
    });

    test("no account change goes by a credential that the gateway has not read", async () => {
      const { browser } = await newOwner(gateway);
      const token = decodeURIComponent(browser.cookies.get("__Secure-better-auth.session_token")).split(".")[0];
      await refused(browser.call("sign-out", {}, { authorization: "Bearer !" }), 401, "UNAUTHORIZED");
      for (const authorization of [token, `${token.slice(0, 1)}Bearer ${token.slice(1)}`]) {
        assert.equal((await newBrowser(gateway).call("update-user", { name: "X" }, { authorization })).status, 401);
      }
      await reads(browser);
    });

    test("a session's guesses at its password are counted", async () => {
      const { browser } = await newOwner(gateway);
      const statuses = [];
      for (const call of ["two-factor/disable", "change-password", "two-factor/get-totp-uri"]) {
        const body = { password: "a guess", currentPassword: "a guess", newPassword: PASSWORD };
        for (const _ of [1, 2]) statuses.push((await browser.call(call, body)).status);
      }
      assert.deepEqual(statuses, [400, 400, 400, 400, 400, 429]);
    });

    test("a look-up does not extend a session that was to be short", async () => {
      const { id, email } = await signUp(gateway);
      const browser = newBrowser(gateway);
      await browser.api("sign-in/email", { email, password: PASSWORD, rememberMe: false });
      const end = () => Number(dalp.db.session.findLast(({ userId }) => userId === id).expiresAt);
      const before = end();
      ok(await browser.get("/api/v2/users/me"));
      assert.equal(end(), before);
    });

    test("a session that a look-up renews gets its new cookie", async () => {
      const owner = await newOwner(gateway);
      dalp.db.session.find(({ userId }) => userId === owner.id).expiresAt = new Date(Date.now() + 86_400_000);
      const { headers } = await owner.browser.get(TOKENS);
      assert.equal(headers.getSetCookie().length, 1);
      assert.match(headers.getSetCookie()[0], /^__Secure-better-auth\.session_token=.*Max-Age=604\d{3}/);
    });

    test("wrong passwords lock strangers out of an account, and not a browser that has signed in to it", async () => {
      const { email, browser } = await signUp(gateway);
      const signIn = (client, password, address = email) => client.call("sign-in/email", { email: address, password });
      const right = await Promise.all(Array.from({ length: 8 }, () => signIn(browser, PASSWORD)));
      assert.deepEqual(new Set(right.map(({ status }) => status)), new Set([200]));

      for (const address of [email.toUpperCase(), "nobody@bank.test"]) {
        const guesses = Array.from({ length: 12 }, (_, n) => signIn(newBrowser(gateway), `guess ${n}`, address));
        const codes = (await Promise.all(guesses)).map(({ body }) => body.code);
        assert.equal(codes.filter((code) => code === "INVALID_EMAIL_OR_PASSWORD").length, 5);
        assert.equal(codes.filter((code) => code === "ACCOUNT_TEMPORARILY_LOCKED").length, 7);
      }
      const stranger = newBrowser(gateway);
      await refused(signIn(stranger, PASSWORD), 429, "ACCOUNT_TEMPORARILY_LOCKED");
      const send = async (path, type, body) =>
        (await stranger.fetch(`/api/auth/${path}`, { method: "POST", headers: { "content-type": type }, body })).status;
      const form = new URLSearchParams({ email, password: PASSWORD }).toString();
      assert.equal(await send("sign-in/email/", "application/x-www-form-urlencoded", form), 429);
      assert.equal(await send("sign-in/email", "application/json", `{"email":"a@b.test","email":"${email}"}`), 400);
      assert.equal(await send("sign-in/email", "text/plain", JSON.stringify({ email })), 400);
      ok(await signIn(browser, PASSWORD));

      const lines = async () => (await gateway.audit()).filter((line) => line.email === email);
      await until("the lock's line", async () => (await lines()).some(({ result }) => result.endsWith("LOCKED")));
      assert.equal((await lines()).filter(({ result }) => result === "BACKEND_REFUSED").length, 5);
      assert.doesNotMatch(JSON.stringify(await gateway.audit()) + gateway.log, /guess \d|password of the|sm_dalp_/);
    });

    test("wrong second factors are counted against the account, however many sign-ins bring them", async () => {
      const person = await enrol(await signUp(gateway));
      const accomplice = await enrol(await signUp(gateway));
      const authorization = decodeURIComponent(accomplice.browser.cookies.get("__Secure-better-auth.session_token"));
      const codes = [];
      for (let attempt = 0; attempt < 7; attempt++) {
        const thief = newBrowser(gateway);
        await thief.api("sign-in/email", { email: person.email, password: PASSWORD });
        // A right code of another account, with that account's session, is one more wrong one.
        const code = attempt === 3 ? await accomplice.totp.next() : person.totp.wrong();
        codes.push((await thief.call("two-factor/verify-totp", { code }, { authorization })).status);
      }
      assert.deepEqual(codes, [401, 401, 401, 401, 401, 429, 429]);
    });
  });
}

test("without organizations, the role is the user's own", async (t) => {
  const config = { identity: { organizations: false }, roles: { user: { token: ["read"] } } };
  const { dalp, gateway, close } = await startInFront("1.3", { config, backend: { organizations: false } });
  t.after(close);
  const person = await enrol(await signUp(gateway));
  const { client } = await newKey(dalp, person);
  await Promise.all([person.browser, client].map(reads));
  const { headers } = dalp.requests.at(-1);
  assert.deepEqual([headers["x-gateway-role"], headers["x-gateway-organization-id"]], ["user", undefined]);
  await refused(mint(person), 403, "FORBIDDEN");

  dalp.db.user[0].role = "admin";
  await person.browser.api("update-user", { name: "Admin" });
  ok(await mint(person));
});
