// What onboarding asks of whom, in Chromium.

import assert from "node:assert/strict";
import { test } from "node:test";
import { useSite, Visitor } from "./support/chromium.js";
import { addUser, newMember, newOwner, ok, pin, refused, signIn, startGateway, Totp, until } from "./support/index.js";

const site = useSite({ session: { fresh_for: "1h" } });
const MINT = "/api/v2/tokens/EURD/mints";

test("a phone opens the authenticator app by a link, and no password is asked for twice", async () => {
  const { organization } = await newOwner(site.gateway);
  const user = await addUser(site.gateway, { org: organization.slug, role: "member" });
  const visitor = await site.visit("/one", { viewport: { width: 360, height: 740 } });
  await visitor.signIn(user);
  const link = visitor.page.getByRole("link", { name: "Open in authenticator app" });
  const first = await link.getAttribute("href");
  assert.equal(first, await visitor.scanQr());
  await visitor.sees("Step 1 of 2");
  await visitor.audit();

  await visitor.press("Start again with a new key");
  const uri = await until("a new key", async () => {
    const href = await link.getAttribute("href");
    return href !== first && href;
  });
  await visitor.page.setViewportSize({ width: 1200, height: 800 });
  await link.waitFor({ state: "hidden" });
  await visitor.submit({ "Authenticator code": await new Totp(uri).next() }, "Verify");
  await visitor.storeCodes("Finish");
  await visitor.reaches("Backend");
  await visitor.page.goto("/auth/wallet-setup");
  await visitor.sees("Step 1 of 2 · Wallet");
  await visitor.close();
});

test("a stale session enrols only with the password", async (t) => {
  const strict = await startGateway({ session: { fresh_for: "1s" } });
  t.after(() => strict.close());
  const user = await addUser(strict);
  const browser = await signIn(strict, user);
  await until("the session to go stale", async () =>
    (await browser.get("/auth/two-factor-setup")).body.includes("Confirm your password to begin"),
  );
  await refused(browser.call("two-factor/enable", {}), 403, "SESSION_NOT_FRESH");

  const visitor = await Visitor.open(site.browser, strict.url, { user: { browser } });
  await visitor.page.goto("/auth/two-factor-setup");
  await visitor.submit({ Password: user.password }, "Continue");
  assert.match(await visitor.scanQr(), /^otpauth:/);
  await visitor.close();
});

test("only someone who cannot sign may put off the wallet, and nothing of theirs signs until it is set", async () => {
  const owner = await newOwner(site.gateway);
  const signer = await newMember(site.gateway, owner, "admin");
  assert.doesNotMatch((await signer.browser.get("/auth/wallet-setup")).body, /Set it up later/);
  await refused(signer.browser.call("wallet/put-off", {}), 403, "FORBIDDEN");

  const user = await newMember(site.gateway, owner);
  const unscoped = await user.browser.api("api-key/create", {});
  await refused(user.browser.call("wallet/put-off", {}), 403, "FORBIDDEN");
  await user.browser.api("api-key/delete", { keyId: unscoped.id });
  const visitor = await site.visit("/auth/wallet-setup?redirectTo=/one", { user });
  await visitor.audit();
  await visitor.press("Set it up later");
  await visitor.reaches("Backend");

  // A key without a scope would sign after a promotion.
  const needsWallet = (answer) => refused(answer, 403, "WALLET_VERIFICATION_REQUIRED");
  await needsWallet(user.browser.call("api-key/create", {}));
  const { id: keyId } = await user.browser.api("api-key/create", { permissions: { token: ["read"] } });
  const promotion = { memberId: user.member.id, role: "admin" };
  await owner.browser.api("organization/update-member-role", promotion, pin(owner.pin));
  const write = { permissions: { token: ["write"] } };
  await needsWallet(user.browser.post(MINT, {}));
  await needsWallet(user.browser.call("api-key/create", write));
  await needsWallet(user.browser.call("api-key/update", { keyId, ...write }));
  await needsWallet(user.browser.call("organization/invite-member", { email: "twin@example.test", role: "admin" }));

  await owner.browser.api("organization/invite-member", { email: "next@example.test", role: "admin" }, pin(owner.pin));
  const { link } = (await user.browser.api("organization/list-invitations")).find(({ status }) => status === "pending");
  assert.ok(!link);

  await visitor.page.evaluate((path) => void fetch(path, { method: "POST" }), MINT);
  await visitor.follow("Set up wallet");
  await visitor.submit({ "New PIN": "731905", "Repeat the PIN": "731905" }, "Set PIN");
  await visitor.storeCodes("Finish");
  await visitor.reaches("Backend");
  ok(await user.browser.post(MINT, {}, pin("731905")));
  await refused(user.browser.call("api-key/update", { keyId, ...write }, pin("731905")), 400, "VALIDATION_ERROR");
  await visitor.close([`403 ${MINT}`]);
});
