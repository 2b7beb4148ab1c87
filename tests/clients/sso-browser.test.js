// Single sign-on in Chromium, through real providers.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { launch, MARKUP, startBackend, Visitor } from "./support/chromium.js";
import { addUser, enrol, newOwner, startGateway, Totp } from "./support/index.js";
import { reloaded } from "./support/operating.js";
import { newPerson, seconds, startProvider } from "./support/provider.js";
import { ANNA, startGitea, startOidcProvider } from "./support/real-providers.js";

const DEEP_LINK = "/tokens/caf%C3%A9?a=1&b=x%26y;z&c=a+b%20c#part";
const [LABEL, PIN] = [`Bank ${MARKUP}`, "482916"];

let backend, gateway, browser, corp, gitea, own;

before(async () => {
  backend = await startBackend();
  gateway = await startGateway({ upstreams: { app: { url: backend.url } } });
  await newOwner(gateway, { slug: "bank" });
  [corp, gitea] = [await startOidcProvider(gateway), await startGitea(gateway)];
  own = await startProvider(gateway, { name: "own" });
  const shared = { organization: "bank", may_grant_write: true };
  const sso = {
    corp: { ...corp.settings, ...shared, label: LABEL, required: true },
    gitea: { ...gitea.settings, ...shared, label: "Gitea" },
    own: own.settings({ label: "Branch office", domains: ["branch.test"] }),
  };
  await reloaded(gateway, () => gateway.configure({ sso }));
  browser = await launch();
});

after(async () => {
  await browser?.close();
  for (const each of [corp, gitea, own, gateway, backend]) await each?.close();
});

async function visit(path, options) {
  const visitor = await Visitor.open(browser, gateway.url, {
    alsoFrom: [corp.origin, gitea.origin, own.issuer],
    ...options,
  });
  await visitor.page.goto(path);
  return visitor;
}

/** From the wallet's set-up to the deep link, and then a write that the PIN approves. */
async function setUpAndSign(visitor, step) {
  await visitor.reaches("Set up your wallet");
  await visitor.sees(step);
  await visitor.submit({ "New PIN": PIN, "Repeat the PIN": PIN }, "Set PIN");
  await visitor.reaches("Store your recovery codes");
  assert.deepEqual(new URL(visitor.page.url()).searchParams.getAll("step"), ["codes"]);
  await visitor.storeCodes("Finish");
  await visitor.reaches("Backend");
  assert.equal(visitor.page.url(), gateway.url + DEEP_LINK);

  const writes = () => backend.seen.filter(({ method }) => method === "POST").length;
  const before = writes();
  const status = visitor.page.evaluate(
    async () => (await fetch("/api/v2/tokens/EURD/transfers", { method: "POST" })).status,
  );
  await visitor.approve(PIN);
  assert.deepEqual([await status, writes()], [200, before + 1]);
}

test("a new person goes from a deep link through oidc-provider, signs a write, and is signed out from there", async () => {
  const anna = await visit(DEEP_LINK);
  await anna.reaches("Sign in");
  await anna.audit();
  await anna.press(`Sign in with ${LABEL}`);
  await anna.press("I am Anna");
  await setUpAndSign(anna, "Step 1 of 2");

  await anna.page.goto("/auth/account");
  await anna.sees(`You sign in with ${LABEL}.`);
  await anna.sees(ANNA.name);
  await anna.audit();
  await anna.page.goto(`${corp.origin}/session/end`);
  await anna.press("Sign out");
  await anna.reaches("Signed out");
  await anna.page.goto(DEEP_LINK);
  await anna.reaches("Sign in");
  await anna.close(["403 /api/v2/tokens/EURD/transfers"]);
});

test("an address of a required domain leads to its provider, with or without a password", async () => {
  for (const password of ["", "a password of old"]) {
    const anna = await visit("/auth/sign-in");
    await anna.signIn({ email: "anna@bank.test", password });
    await anna.page.waitForURL(`${corp.origin}/interaction/*`);
    await anna.close(password ? ["403 /api/auth/sign-in/email"] : []);
  }
});

test("a new person goes from a deep link through Gitea and the gateway's own 2FA, and signs a write", async () => {
  const anna = await visit(DEEP_LINK);
  await anna.press("Sign in with Gitea");
  await anna.page.locator("[name=user_name]").fill(ANNA.login);
  await anna.page.locator("[name=password]").fill(ANNA.password);
  await anna.press("Sign In");
  await anna.press("Authorize Application");
  const totp = new Totp(await anna.scanQr());
  await anna.submit({ "Authenticator code": await totp.next() }, "Verify");
  await anna.sees("Step 2 of 4");
  await anna.storeCodes("Continue");
  await setUpAndSign(anna, "Step 3 of 4");

  await anna.page.goto("/auth/sign-out");
  await anna.press("Sign out");
  await anna.reaches("Sign in");
  await anna.page.goto(DEEP_LINK);
  await anna.press("Sign in with Gitea");
  await anna.submit({ "Authenticator code": await totp.next() }, "Verify");
  await anna.reaches("Backend");
  assert.equal(anna.page.url(), gateway.url + DEEP_LINK);
  await anna.close(["403 /api/v2/tokens/EURD/transfers"]);
});

test("doctor finds no fault with either", async () => {
  const { checks } = await gateway.json(["doctor"], { check: false });
  assert.deepEqual(checks.find(({ id }) => id === "sso").findings, []);
});

test("a stale session is confirmed at the provider in another window, and the page carries on", async () => {
  own.visitor = newPerson({ email: "stale@branch.test" });
  const user = { browser: await own.admit(gateway, { ...own.visitor, auth_time: seconds() - 3600 }) };
  const visitor = await visit("/auth/wallet-setup", { user });
  await visitor.submit({ "New PIN": PIN, "Repeat the PIN": PIN }, "Set PIN");
  await visitor.dialog("Confirm it is you").waitFor();
  assert.equal(await visitor.page.getByLabel("Password", { exact: true }).count(), 0);
  await visitor.audit();
  await visitor.press("Confirm with Branch office");
  await visitor.reaches("Store your recovery codes");
  await visitor.close(["403 /api/auth/wallet/pincode/enable"]);
});

test("an account that exists is refused with a page, until its owner links it", async () => {
  own.visitor = newPerson({ email: "old@branch.test" });
  const user = await enrol(gateway, await addUser(gateway, { email: own.visitor.email, org: "bank" }));
  const arriving = await visit(DEEP_LINK);
  await arriving.press("Sign in with Branch office");
  await arriving.sees("link it on the account page");
  await arriving.audit();

  const owner = await visit("/auth/account", { user });
  await owner.press("Link: Single sign-on");
  await owner.sees("You sign in with Branch office.");
  await owner.close();

  await arriving.follow("Try again");
  await arriving.press("Sign in with Branch office");
  await arriving.reaches("Backend");
  assert.equal(arriving.page.url(), gateway.url + DEEP_LINK);
  await arriving.close(["403 /api/auth/sso/callback/own"]);
});
