// Chromium on a backend's own pages, through the gateway.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { PASSWORD } from "./support/backend-mode.js";
import { launch } from "./support/chromium.js";
import { startDalp, VERSIONS, WALLET } from "./support/dalp.js";
import { startGateway, Totp } from "./support/index.js";

let chromium;
before(async () => {
  chromium = await launch();
});
after(() => chromium?.close());

for (const version of VERSIONS) {
  test(`a newcomer goes from a deep link to a signed write and out again, on Better Auth ${version}`, async (t) => {
    let dalp;
    const gateway = await startGateway(async ({ url }) => {
      dalp = await startDalp(version, { publicUrl: url });
      return {
        identity: { source: "backend", upstream: "app", timeout: "60s" },
        upstreams: { app: { url: dalp.url }, signer: undefined },
        pages: { onboarding: "/onboarding" },
        routes: [
          { path: "/api/**", upstream: "app", signing: true },
          { path: "/assets/**", upstream: "app", access: "public" },
          { path: "/**", upstream: "app" },
        ],
      };
    });
    const context = await chromium.newContext({ baseURL: gateway.url, ignoreHTTPSErrors: true });
    t.after(() => Promise.all([context.close(), gateway.close(), dalp.close()]));
    context.setDefaultTimeout(90_000);
    const page = await context.newPage();
    const reaches = (path) => page.waitForURL((url) => url.pathname === path);
    const submit = async (button, fields = {}) => {
      for (const [label, value] of Object.entries(fields)) await page.getByLabel(label).fill(value);
      await page.getByRole("button", { name: button }).click();
    };
    const shown = async (text) => JSON.parse(await page.getByRole("status").filter({ hasText: text }).textContent());

    await page.goto("/tokens?tab=mint");
    await reaches("/auth/sign-in");
    await page.goto(page.url().replace("sign-in", "sign-up"));
    await submit("Sign up", { Name: "Anna", "E-mail": "anna@bank.test", Password: PASSWORD });
    await reaches("/auth/two-factor-setup");
    await submit("Enable", { Password: PASSWORD });
    await submit("Verify", { Code: await new Totp((await shown("totpURI")).totpURI).next() });
    await reaches("/onboarding");
    await submit("Create", { Name: "Bank", Slug: "bank" });
    await page.waitForURL("/tokens?tab=mint");

    await submit("Mint", { Amount: "5", PIN: "000001" });
    await shown("Invalid authentication challenge");
    await submit("Mint", { PIN: WALLET.PINCODE });
    assert.deepEqual(await shown("amount"), { by: "anna@bank.test", amount: "5" });

    await page.addScriptTag({ url: "/_gateway/wallet.js" });
    await submit("Mint", { Amount: "6", PIN: "" });
    const dialog = page.getByRole("dialog");
    await dialog.locator("#value").fill("000002");
    await dialog.getByRole("button", { name: "Approve" }).click();
    // Behind a catch-all route, the right PIN above has cleared no count.
    await dialog.getByText("That PIN is wrong. 3 tries left").waitFor();
    await dialog.locator("#value").fill(WALLET.PINCODE);
    await dialog.getByRole("button", { name: "Approve" }).click();
    await shown('"6"');
    assert.equal(dalp.signed.length, 2);

    await submit("Sign out");
    await shown("success");
    await page.reload();
    await reaches("/auth/sign-in");
  });
}
