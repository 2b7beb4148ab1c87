// What the gateway believes of a single sign-on provider's answers.

import assert from "node:assert/strict";
import { test } from "node:test";
import { ssoClient } from "@better-auth/sso/client";
import { createAuthClient } from "better-auth/client";
import { data, fails } from "./support/better-auth.js";
import { ok, refused, until } from "./support/index.js";
import { newKey, newPerson, seconds } from "./support/provider.js";
import { roleOf, SIGNERS, trip, useProviders, userOf } from "./support/sso.js";

const TENANT = "9188040d-6c67-4c5b-b112-36a304b66dad";
const OR_MEMBER = { ...SIGNERS, roles: { treasury: "admin", "*": "member" } };

const world = useProviders({
  corp: {},
  entra: { ...OR_MEMBER, path: `/${TENANT}/v2.0` },
  okta: SIGNERS,
  google: { require_hd: true },
  keycloak: { ...OR_MEMBER, mfa: { acr: ["gold"] } },
  rotating: {},
  flaky: {},
  posting: {},
  odd: {},
});

const admit = (provider, claims, twists) => provider.admit(world.gateway, newPerson(claims), twists);

/** Asserts that this answer is refused by that name, and leaves neither a session nor an account. */
async function turnsAway(provider, code, claims, twists) {
  const [browser, person] = [world.gateway.browser(), newPerson(claims)];
  const { status, body } = await provider.signIn(browser, person, twists);
  assert.deepEqual([status >= 400, body.code], [true, code], JSON.stringify([claims, twists?.header]));
  assert.equal(await userOf(browser), undefined);
  const emails = (await world.gateway.json(["user", "list"])).map(({ email }) => email);
  assert.ok(!emails.includes(person.email));
}

test("Better Auth's ssoClient signs in by provider, address, domain or organization", async () => {
  const { gateway, corp } = world;
  const person = newPerson({ name: "Дима Müller" });
  const choices = [
    { providerId: "corp" },
    { email: person.email },
    { domain: "Bank.test" },
    { organizationSlug: "bank" },
  ];
  const [ids, landings] = [new Set(), []];
  for (const choice of choices) {
    const browser = gateway.browser();
    const fetchOptions = { customFetchImpl: browser.fetch };
    const client = createAuthClient({ baseURL: gateway.url, fetchOptions, plugins: [ssoClient()] });
    const { url, redirect } = await data(
      client.signIn.sso({ ...choice, callbackURL: "/app?a=1", newUserCallbackURL: "/new" }),
    );
    assert.equal(redirect, true);
    landings.push((await browser.get(corp.authorize(url, person))).headers.get("location"));
    const { user } = await data(client.getSession());
    assert.deepEqual([user.email, user.name, user.emailVerified], [person.email, person.name, true]);
    ids.add(user.id);
    assert.equal(ok(await browser.get("/page")).headers["x-gateway-user-id"], user.id);
    await fails(client.signIn.sso({ email: "a@elsewhere.test", callbackURL: "/" }), 404, "SSO_PROVIDER_NOT_FOUND");
    await fails(client.signIn.sso({ ...choice, callbackURL: "https://elsewhere.test/" }), 403, "INVALID_CALLBACK_URL");
  }
  assert.deepEqual([ids.size, landings], [1, ["/new", "/app?a=1", "/app?a=1", "/app?a=1"]]);
});

test("each bad ID token is refused by name", async () => {
  const { corp } = world;
  for (const [code, claims, twists] of [
    ["SSO_WRONG_ISSUER", { iss: world.okta.issuer }],
    ["SSO_WRONG_ISSUER", { iss: undefined }],
    ["SSO_WRONG_AUDIENCE", { aud: "another" }],
    ["SSO_WRONG_AUDIENCE", { aud: ["gateway", "another"] }],
    ["SSO_WRONG_AUDIENCE", { aud: [] }],
    ["SSO_WRONG_AUDIENCE", { azp: "another" }],
    ["SSO_WRONG_NONCE", { nonce: "another" }],
    ["SSO_WRONG_NONCE", { nonce: undefined }],
    ["SSO_WRONG_ALGORITHM", {}, { header: { alg: "none" } }],
    ["SSO_WRONG_ALGORITHM", {}, { header: { alg: "HS256" } }],
    ["SSO_WRONG_ALGORITHM", {}, { header: { alg: "ES384" } }],
    ["SSO_INVALID_SIGNATURE", {}, { key: { ...newKey(), kid: corp.keys[0].kid } }],
    ["SSO_INVALID_SIGNATURE", {}, { key: world.okta.keys[0] }],
    ["SSO_INVALID_SIGNATURE", {}, { header: { alg: "RS256" } }],
    ["SSO_TOKEN_EXPIRED", { exp: seconds() - 1 }],
    ["SSO_TOKEN_EXPIRED", { nbf: seconds() + 3600 }],
    ["SSO_TOKEN_EXPIRED", { iat: seconds() - 3600 }],
    ["SSO_INVALID_TOKEN", { exp: undefined }],
    ["SSO_INVALID_TOKEN", { sub: "" }],
    ["SSO_INVALID_TOKEN", { email: "no address" }],
    ["SSO_INVALID_TOKEN", {}, { header: { crit: ["b64"] } }],
    ["SSO_FOREIGN_DOMAIN", { email: "ann@elsewhere.test" }],
    ["SSO_FOREIGN_DOMAIN", { email: "ann@sub.bank.test" }],
    ["SSO_FOREIGN_DOMAIN", { email: "ann@notbank.test" }],
    ["SSO_EMAIL_NOT_VERIFIED", { email_verified: false }],
    ["SSO_EMAIL_NOT_VERIFIED", { email_verified: "false" }],
    ["SSO_EMAIL_NOT_VERIFIED", { email_verified: undefined }],
  ]) {
    await turnsAway(corp, code, claims, twists);
  }
  await admit(corp, { aud: ["gateway"], azp: "gateway", email_verified: "true", email: "Ann@BANK.test" });
});

test("an answer works once, in the browser that asked, and for the provider that was asked", async () => {
  const { gateway, corp } = world;
  const [browser, other, person] = [gateway.browser(), gateway.browser(), newPerson()];
  const [back, otherBack] = [await trip(corp, browser, person), await trip(corp, other, person)];
  const changed = (address, name, value) => {
    const url = new URL(address);
    if (value) url.searchParams.set(name, value);
    else url.searchParams.delete(name);
    return url.href;
  };
  const code = new URL(back).searchParams.get("code");

  await refused(gateway.browser().get(back), 400, "SSO_WRONG_BROWSER");
  await refused(other.get(back), 400, "SSO_WRONG_BROWSER");
  await refused(other.get(changed(otherBack, "code", code)), 400, "SSO_CODE_REJECTED");
  await refused(browser.get(back.replace("callback/corp", "callback/okta")), 400, "SSO_INVALID_STATE");
  for (const state of ["made-up", ""])
    await refused(browser.get(changed(back, "state", state)), 400, "SSO_INVALID_STATE");
  for (const iss of [world.okta.issuer, ""])
    await refused(browser.get(changed(back, "iss", iss)), 400, "SSO_WRONG_ISSUER");

  const before = browser.copy();
  assert.equal((await browser.get(back)).status, 302);
  await refused(before.get(back), 400, "SSO_REPLAYED");
  await refused(before.get(changed(await trip(corp, before, person), "code", code)), 400, "SSO_CODE_REJECTED");
  assert.deepEqual([await userOf(before), await userOf(other)], [undefined, undefined]);
});

test("several tabs sign in at once, and each returns to its own link", async () => {
  const [browser, person, links] = [world.gateway.browser(), newPerson(), ["/one", "/two", "/three"]];
  const backs = await Promise.all(links.map((callbackURL) => trip(world.corp, browser, person, { callbackURL })));
  for (const at of [2, 0, 1]) assert.equal((await browser.get(backs[at])).headers.get("location"), links[at]);
  assert.equal((await userOf(browser)).email, person.email);
});

test("the provider's error becomes a page that says what to do, or goes to errorCallbackURL", async () => {
  const browser = world.gateway.browser();
  const denied = async (fields) => {
    const back = await trip(world.corp, browser, newPerson(), fields);
    return browser.get(`${back}&error=access_denied&error_description=%3Cb%3EAADSTS50105`, { accept: "text/html" });
  };
  const { status, body } = await denied();
  assert.equal(status, 403);
  assert.match(body, /ask your IT department.*AADSTS50105/);
  assert.match(body, /href="\/auth\/sign-in\?redirectTo=%2Fdone">Try again/);
  assert.doesNotMatch(body, /<b>/);
  const sent = new URL((await denied({ errorCallbackURL: "/oops" })).headers.get("location"));
  assert.deepEqual([sent.pathname, sent.searchParams.get("error")], ["/oops", "SSO_PROVIDER_ERROR"]);
  assert.equal(await userOf(browser), undefined);
});

test("Entra ID: the tenant, xms_edov, and groups that were left out", async () => {
  const { entra } = world;
  const usual = { tid: TENANT, email_verified: undefined, xms_edov: true, groups: ["treasury"] };
  assert.equal(await roleOf(await admit(entra, usual)), "admin");
  for (const [code, claims] of [
    ["SSO_WRONG_TENANT", { tid: TENANT.replace("9", "8") }],
    ["SSO_WRONG_TENANT", { tid: undefined }],
    ["SSO_EMAIL_NOT_VERIFIED", { xms_edov: undefined }],
    ["SSO_EMAIL_NOT_VERIFIED", { xms_edov: false }],
    ["SSO_TOO_MANY_GROUPS", { groups: undefined, _claim_names: { groups: "src1" } }],
    ["SSO_TOO_MANY_GROUPS", { groups: undefined, hasgroups: true }],
  ]) {
    await turnsAway(entra, code, { ...usual, ...claims });
  }
});

test("Okta: userinfo fills in a thin ID token, if it is about the same person", async () => {
  const { okta } = world;
  const thin = { email: undefined, email_verified: undefined, groups: undefined };
  const userinfo = { email: "thin@bank.test", email_verified: true, groups: ["treasury"] };
  await turnsAway(okta, "SSO_WRONG_SUBJECT", thin, { userinfo: { ...userinfo, sub: "another" } });
  await turnsAway(okta, "SSO_PROVIDER_UNAVAILABLE", thin, { userinfo: 500 });
  // The verdict is on the address that came with it.
  await turnsAway(
    okta,
    "SSO_EMAIL_NOT_VERIFIED",
    { email_verified: undefined },
    { userinfo: { email_verified: true } },
  );
  const browser = await admit(okta, thin, { userinfo });
  assert.deepEqual([(await userOf(browser)).email, await roleOf(browser)], [userinfo.email, "admin"]);
});

test("Google: a private account with the company's address is refused", async () => {
  for (const hd of [undefined, "elsewhere.test"]) await turnsAway(world.google, "SSO_WRONG_TENANT", { hd });
  assert.equal(await roleOf(await admit(world.google, { hd: "bank.test", groups: undefined })), "member");
});

test("Keycloak: groups are paths, and only the acr that was granted counts", async () => {
  const { gateway, keycloak } = world;
  const { url } = await gateway.browser().api("sign-in/sso", { providerId: "keycloak" });
  assert.equal(new URL(url).searchParams.get("acr_values"), "gold");
  assert.equal(await roleOf(await admit(keycloak, { acr: "gold", groups: ["/treasury"] })), "admin");
  assert.equal(await roleOf(await admit(keycloak, { acr: "gold", groups: ["/club/treasury"] })), "member");
  await refused((await admit(keycloak, { acr: "silver" })).get("/page"), 403, "TWO_FACTOR_SETUP_REQUIRED");
});

test("a rotated key is fetched, and unknown keys do not set the pace of fetching", async () => {
  const { gateway, rotating } = world;
  const fetches = () => rotating.seen.filter((path) => path === "/keys").length;
  await admit(rotating);
  await admit(rotating);
  assert.deepEqual(rotating.seen, ["/.well-known/openid-configuration", "/token", "/keys", "/token"]);

  const [withdrawn] = rotating.keys;
  rotating.keys = [newKey("RS256")];
  const began = Date.now();
  await admit(rotating);
  await turnsAway(rotating, "SSO_INVALID_SIGNATURE", {}, { key: withdrawn });
  for (let count = 0; count < 20; count++) {
    const token = rotating.logoutToken({ sub: "anyone" }, { key: newKey() });
    await refused(rotating.logOut(gateway, token), 400, "SSO_INVALID_SIGNATURE");
  }
  assert.ok(fetches() <= 2 + (Date.now() - began) / 5000, `${fetches()} fetches`);
});

test("a provider that is down stops neither start-up nor sessions, and works once it is back", async () => {
  const { gateway, flaky } = world;
  const [signedIn, browser] = [await admit(flaky), gateway.browser()];
  flaky.down = true;
  await turnsAway(flaky, "SSO_PROVIDER_UNAVAILABLE");
  await gateway.restart();
  ok(await signedIn.get("/page"));
  const begin = () => browser.call("sign-in/sso", { providerId: "flaky" });
  await refused(begin(), 503, "SSO_PROVIDER_UNAVAILABLE");
  await admit(world.corp);

  flaky.down = false;
  await until("the provider to be tried again", async () => (await begin()).status === 200);
  await admit(flaky);
});

test("the secret goes in the body where only that is taken, and never to a plain address", async () => {
  const { gateway, posting, odd } = world;
  posting.discovery = { token_endpoint_auth_methods_supported: ["client_secret_post"] };
  await admit(posting);
  odd.discovery = { token_endpoint: `${gateway.app.url}/token` };
  await refused(gateway.browser().call("sign-in/sso", { providerId: "odd" }), 503, "SSO_PROVIDER_UNAVAILABLE");
  await until("the cause in the log", () => /sso\.odd: it names http:.* not an https URL/.test(gateway.log));
});
