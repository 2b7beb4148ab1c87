// What the server decides about the pages: where each leads, and what it is sent with.

import assert from "node:assert/strict";
import { readdir, writeFile } from "node:fs/promises";
import { after, before, test } from "node:test";
import { addUser, enrol, newMember, newOwner, newPassword, signIn, startGateway } from "./support/index.js";

const NAVIGATE = { "sec-fetch-mode": "navigate" };
const TARGET = "/p?a=1&b=x%26y;z+w";
const ONWARD = `redirectTo=${encodeURIComponent(TARGET)}`;
const CONSOLE = "https://console.example.test";

let gateway, owner;

before(async () => {
  gateway = await startGateway({ server: { allowed_origins: [CONSOLE] } });
  owner = await newOwner(gateway, { admin: true });
});

after(() => gateway?.close());

const open = (browser, path) => browser.get(path, NAVIGATE);
const heading = ({ body }) => body.match(/<h1>(.*?)<\/h1>/)?.[1];

async function leadsTo(browser, path) {
  const { status, headers } = await open(browser, path);
  assert.equal(status, 302, path);
  return headers.get("location");
}

async function another(t, config) {
  const other = await startGateway(config);
  t.after(() => other.close());
  return other;
}

test("a step that is done redirects to the very bytes of redirectTo", async () => {
  for (const step of ["sign-in", "sign-up", "two-factor-setup", "onboarding", "invitation", "wallet-setup"]) {
    assert.equal(await leadsTo(owner.browser, `/auth/${step}?${ONWARD}`), TARGET, step);
  }
});

test("only a checked return address is followed or written into a page", async () => {
  const page = (address) => `/auth/sign-in?redirectTo=${encodeURIComponent(address)}`;
  const foreign = ["//x.invalid", "/\\x.invalid", "/\t/x.invalid", "https://x.invalid", `${CONSOLE}.x.invalid`];
  for (const address of [...foreign, "javascript:x.invalid"]) {
    assert.equal(await leadsTo(owner.browser, page(address)), "/", address);
    assert.doesNotMatch((await open(gateway.browser(), page(address))).body, /x\.invalid/);
  }
  assert.equal(await leadsTo(owner.browser, page(`${CONSOLE}/a?b`)), `${CONSOLE}/a?b`);
  assert.doesNotMatch((await open(gateway.browser(), page('/"><b>'))).body, /<b>/);
});

test("a page sends its visitor to the step that they lack, and back", async () => {
  const unenrolled = await signIn(gateway, await addUser(gateway));
  for (const name of [
    "onboarding",
    "invitation",
    "wallet-setup",
    "account",
    "api-keys",
    "members",
    "organization",
    "users",
    "user",
  ]) {
    const back = `?redirectTo=${encodeURIComponent(`/auth/${name}`)}`;
    assert.equal(await leadsTo(gateway.browser(), `/auth/${name}`), `/auth/sign-in${back}`);
    assert.equal(await leadsTo(unenrolled, `/auth/${name}`), `/auth/two-factor-setup${back}`);
  }
});

test("every page is confined, and neither cached nor framed", async () => {
  const anonymous = ["sign-in", "sign-up", "forgot-password", "reset-password?error=INVALID_TOKEN", "invitation?id=x"];
  const signedIn = [
    "sign-out",
    "account",
    "api-keys",
    "members",
    "organization",
    "users",
    `user?id=${owner.id}`,
    "missing",
  ];
  for (const name of [...anonymous, ...signedIn]) {
    const { status, headers, body } = await open(
      anonymous.includes(name) ? gateway.browser() : owner.browser,
      `/auth/${name}`,
    );
    assert.equal(status, name === "missing" ? 404 : 200, name);
    assert.equal(headers.get("cache-control"), "no-store");
    assert.match(
      headers.get("content-security-policy"),
      /^default-src 'none'; script-src 'self';.*frame-ancestors 'none'/,
    );
    assert.doesNotMatch(headers.get("content-security-policy"), /unsafe/);
    assert.doesNotMatch(body, /<script(?![^>]* src="\/auth\/)/);
  }
  const posted = await gateway.browser().post("/auth/sign-in");
  assert.deepEqual([posted.status, posted.headers.get("allow")], [405, "GET, HEAD"]);
});

test("every script is in the binary", async () => {
  for (const name of await readdir(new URL("../../src/web/pages/scripts", import.meta.url))) {
    assert.equal((await gateway.browser().get(`/auth/assets/${name}`)).status, 200, name);
  }
});

test("a forbidden navigation gets a page with the request id, and a fetch gets JSON", async () => {
  const member = await enrol(gateway, await addUser(gateway, { org: owner.organization.slug, role: "member" }));
  for (const path of ["/auth/members", "/auth/organization", "/auth/users", `/auth/user?id=${owner.id}`]) {
    const page = await open(member.browser, path);
    assert.deepEqual([page.status, heading(page)], [403, "You do not have access"]);
    assert.ok(page.body.includes(page.headers.get("x-request-id")));
    assert.equal((await member.browser.get(path)).body.code, "FORBIDDEN");
  }
});

test("a limited navigation says when to try again", async (t) => {
  const limited = await another(t, { api_keys: { rate_limit: 1, rate_window: "1h" } });
  const { key } = await (await newOwner(limited, { pin: null })).browser.api("api-key/create", {});
  const client = limited.browser({ "x-api-key": key });
  await client.get("/api/v2/tokens");
  const page = await open(client, "/api/v2/tokens");
  assert.deepEqual([page.status, heading(page)], [429, "Too many requests"]);
  assert.match(page.body, /try again in \d+ minutes/);
  assert.ok(Number(page.headers.get("retry-after")) > 0);
});

test("an invitation is offered only to its addressee, and only by its link", async () => {
  // Having signed up through someone else's invitation proves nothing about the address.
  const invitee = await newMember(gateway, await newOwner(gateway));
  await invitee.browser.api("organization/leave", { organizationId: invitee.organization.id });
  assert.equal(await leadsTo(invitee.browser, `/auth/invitation?${ONWARD}`), `/auth/onboarding?${ONWARD}`);
  const { id } = await owner.browser.api("organization/invite-member", { email: invitee.email, role: "member" });

  const unproven = await open(invitee.browser, "/auth/invitation");
  assert.match(unproven.body, /Open its link/);
  assert.ok(!unproven.body.includes(id));
  assert.match((await open(invitee.browser, `/auth/invitation?id=${id}`)).body, /Accept invitation/);
  assert.match((await open(owner.browser, `/auth/invitation?id=${id}`)).body, /Sign out to continue/);
  await owner.browser.api("organization/cancel-invitation", { invitationId: id });
  assert.equal(heading(await open(invitee.browser, `/auth/invitation?id=${id}`)), "This invitation no longer works");
});

test("split onboarding lets the founder create the organization and wallet first", async (t) => {
  const split = await another(t, { two_factor: { split_onboarding: true }, accounts: { sign_up: "open" } });
  const founder = split.browser();
  assert.equal(heading(await open(founder, "/auth/sign-up")), "Create your account");
  await founder.api("sign-up/email", { name: "Founder", email: "founder@example.test", password: newPassword() });
  assert.match((await open(founder, "/auth/two-factor-setup")).body, /Create the organization first/);
  assert.equal(heading(await open(founder, "/auth/onboarding")), "Set up your organization");
  await founder.api("organization/create", { name: "Bank", slug: "bank" });
  assert.equal(heading(await open(founder, "/auth/wallet-setup")), "Set up your wallet");
  assert.match(await leadsTo(founder, "/auth/account"), /^\/auth\/two-factor-setup\?/);
});

test("steps that the config hands to the backend lead there", async (t) => {
  const pages = { sign_in: "/login?via=gateway", two_factor_setup: "/2fa", onboarding: "/start", invitation: "/join" };
  const routes = [
    ...["/login", "/2fa", "/join"].map((path) => ({ path, upstream: "app", access: "public" })),
    { path: "/start", upstream: "app", access: "onboarding" },
    { path: "/mint", upstream: "signer", signing: true },
    { path: "/**", upstream: "app" },
  ];
  const visitor = (await another(t, { pages, routes })).browser();
  assert.equal(await leadsTo(visitor, TARGET), `/login?via=gateway&${ONWARD}`);
  assert.equal((await open(visitor, `/login?via=gateway&${ONWARD}`)).status, 200);
  assert.equal(await leadsTo(visitor, `/auth/sign-in?${ONWARD}`), `/login?via=gateway&${ONWARD}`);
  assert.equal(await leadsTo(visitor, `/auth/two-factor-setup?${ONWARD}`), `/2fa?${ONWARD}`);
  assert.equal(await leadsTo(visitor, `/auth/onboarding?${ONWARD}`), `/start?${ONWARD}`);
  assert.equal(await leadsTo(visitor, `/auth/invitation?id=x&${ONWARD}`), `/join?id=x&${ONWARD}`);
  assert.equal(await leadsTo(visitor, "/auth/account"), "/login?via=gateway&redirectTo=%2Fauth%2Faccount");
});

test("the config sets the name, the logo and the accent", async (t) => {
  const logo = '<svg xmlns="http://www.w3.org/2000/svg"/>';
  const branded = await another(t, async (gateway) => {
    await writeFile(gateway.path("logo.svg"), logo);
    return { pages: { product_name: "Bank <b>", logo: "logo.svg", accent: "#0a7a5a", sign_in: "/auth/sign-in?x=1" } };
  });
  const visitor = branded.browser();
  const { body } = await open(visitor, "/auth/sign-in");
  assert.match(body, /<title>Sign in · Bank &#60;b&#62;<\/title>.*<img src="\/auth\/assets\/logo"/s);
  const image = await visitor.get("/auth/assets/logo");
  assert.equal(image.body, logo);
  assert.match(image.headers.get("content-security-policy"), /sandbox/);
  for (const sheet of ["/auth/assets/pages.css", "/auth/wallet.css"]) {
    assert.match((await visitor.get(sheet)).body, /--accent: #0a7a5a/);
  }
});
