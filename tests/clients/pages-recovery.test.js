// A platform admin removes a passkey, and the pages refuse a common PIN, in Chromium.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { launch, MARKUP, Visitor } from "./support/chromium.js";
import { addPasskey, newOwner, SoftwarePasskey, startGateway } from "./support/index.js";

let gateway, browser;

before(async () => {
  gateway = await startGateway({ session: { fresh_for: "1h" } });
  browser = await launch();
});

after(async () => {
  await browser?.close();
  await gateway?.close();
});

test("a platform admin sees a user's passkeys and removes one", async () => {
  const [user, victim] = [await newOwner(gateway, { admin: true }), await newOwner(gateway, { name: "Victim" })];
  for (const name of ["Laptop", MARKUP]) await addPasskey(victim.browser, new SoftwarePasskey(gateway.url), name);
  const visitor = await Visitor.open(browser, gateway.url, { user, viewport: { width: 360, height: 740 } });
  await visitor.page.goto("/auth/users");
  await visitor.follow("Victim");
  await visitor.press(`Remove: ${MARKUP}`);
  await visitor.audit();
  await visitor.press("Remove passkey");
  await visitor.sees("The passkey was removed.");
  const left = await gateway.json(["passkey", "list"]);
  assert.deepEqual(
    left.map(({ name }) => name),
    ["Laptop"],
  );
  await visitor.close();
});

test("the pages refuse a common PIN, whatever the API is set to", async () => {
  const visitor = await Visitor.open(browser, gateway.url, { user: await newOwner(gateway, { pin: null }) });
  const choose = (value) => visitor.submit({ "New PIN": value, "Repeat the PIN": value }, "Set PIN");
  await visitor.page.goto("/auth/wallet-setup");
  await choose("123456");
  await visitor.seesBeside("New PIN", "This PIN is easy to guess.");
  await choose("482916");
  await visitor.storeCodes("Finish");
  await visitor.page.waitForURL("/");

  await visitor.page.goto("/auth/account");
  await visitor.press("Change: Wallet PIN");
  await choose("121212");
  await visitor.sees("This PIN is easy to guess.");
  await visitor.close(["400 /api/auth/wallet/pincode/enable", "400 /api/auth/wallet/pincode/update"]);
});
