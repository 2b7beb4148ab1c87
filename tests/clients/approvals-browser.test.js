// The approval pages in Chromium, on the public host and on a host of their own.

import assert from "node:assert/strict";
import { after, before, describe, test } from "node:test";
import {
  API,
  decide,
  fourEyes,
  HOLDING,
  heldAs,
  hold,
  KEYS,
  large,
  newKey,
  newSigner,
  RECIPIENT,
  read,
  TRANSFER,
} from "./support/approvals.js";
import * as backend from "./support/backend-mode.js";
import { launch, MARKUP, Visitor } from "./support/chromium.js";
import { startDalp } from "./support/dalp.js";
import { RESOLVE_LOCALLY, startWithHosts, Traveller } from "./support/hosts.js";
import { newOwner, ok, refused } from "./support/index.js";
import { started } from "./support/operating.js";

const [HOME, APART] = ["dalp.bank.test", "approve.dalp.bank.test"];
const PHONE = { width: 375, height: 740 };

let chromium;
before(async () => {
  chromium = await launch(RESOLVE_LOCALLY);
});
after(() => chromium?.close());

const particular = (page, name) => page.locator(`dt:text-is("${name}") + dd`).innerText();

test("the approval page says in words what is asked, and takes each decision", async (t) => {
  const gateway = await started(t, HOLDING);
  const owner = await newOwner(gateway, { name: MARKUP });
  const admin = await newSigner(gateway, owner);
  const odd = await hold(await newKey(gateway, owner), "bond", { ...large(), to: MARKUP, note: "a\u202eb" });
  const { id, body, again } = await hold(owner, "bond", large("123456789012345678901.25"));
  const own = await hold(admin);

  const visitor = await Visitor.open(chromium, gateway.url, { user: admin });
  const { page } = visitor;
  await page.goto("/_gateway/approvals");
  await visitor.sees(`transfer: 123,456,789,012,345,678,901.25 of bond to ${RECIPIENT}`);
  await visitor.audit();
  await visitor
    .row("123,456,789")
    .getByRole("button", { name: /^Review/ })
    .click();
  await visitor.sees(JSON.stringify(body));
  assert.deepEqual(await Promise.all(["Amount", "Asset", "Recipient"].map((name) => particular(page, name))), [
    "123,456,789,012,345,678,901.25",
    "bond",
    RECIPIENT,
  ]);
  await visitor.audit();
  await visitor.press("Approve");
  await visitor.sees(`of bond to ${RECIPIENT}`, visitor.dialog("Approve with your wallet"));
  await visitor.approve(admin.pin);
  await visitor.sees("It passes once");
  ok(await again());

  await page.setViewportSize(PHONE);
  await page.goto(`/_gateway/approvals/${odd.id}`);
  await visitor.sees("a\\u{202e}b");
  await visitor.audit();
  await visitor.press("Reject");
  await visitor.submit({ "Reason (optional)": MARKUP }, "Reject request");
  await visitor.sees("The request is rejected.");
  await visitor.audit();
  assert.equal((await read(owner, odd.id)).reason, MARKUP);

  await page.goto(`/_gateway/approvals/${own.id}`);
  await visitor.sees("Others have to approve it.");
  assert.equal(await page.getByRole("button", { name: "Approve" }).count(), 0);
  await visitor.press("Cancel request");
  await visitor.sees("The request is cancelled.");
  await visitor.follow("All approvals");
  await visitor.sees("Nothing waits for approval.");
  await visitor.audit();
  await page.goto("/_gateway/approvals/unknown");
  await visitor.sees("has no such request");
  await visitor.close([`403 ${API}/${id}/approve`, `404 ${API}/unknown`]);
});

/** A gateway with `approvals.url`, an approver, and an API key of somebody else's. */
async function startApart(t, source) {
  let dalp;
  const config = { ...HOLDING, rules: [fourEyes({ approve_with: "security-key" })] };
  const gateway = await startWithHosts(HOME, config, async (gateway) => {
    await gateway.configure({ approvals: { url: gateway.at(APART) } });
    if (source !== "backend") return;
    dalp = await startDalp("1.7", { publicUrl: gateway.url });
    t.after(() => dalp.close());
    dalp.intercept = ({ url }, response) => url === "/favicon.ico" && response.writeHead(204).end();
    await gateway.configure({
      identity: { source, upstream: "app", timeout: "60s" },
      upstreams: { app: { url: dalp.url }, signer: { forward_credentials: true } },
      pages: { onboarding: "/onboarding" },
    });
  });
  t.after(() => gateway.close());
  if (dalp) {
    const owner = await backend.newOwner(gateway);
    const { client } = await backend.newKey(dalp, owner);
    return { gateway, admin: await backend.newMember(owner, "admin"), key: { browser: client } };
  }
  const owner = await newOwner(gateway);
  return { gateway, admin: await newSigner(gateway, owner), key: await newKey(gateway, owner) };
}

for (const source of ["gateway", "backend"])
  describe(`with the ${source}'s accounts`, () => {
    test("a security key approves on a host that the public one's scripts cannot reach", async (t) => {
      const { gateway, admin, key } = await startApart(t, source);
      const apart = gateway.at(APART);
      const { id, again } = await hold(key);
      assert.equal((await again()).body.data.location, `${apart}/_gateway/approvals/${id}`);

      const visitor = await Visitor.open(chromium, gateway.url, { user: admin, alsoFrom: apart });
      const { page } = visitor;
      const authenticator = await visitor.addAuthenticator();
      await page.goto(`/_gateway/approvals/${id}`);
      await visitor.sees("Only a security key approves this.");
      assert.equal(page.url(), `${apart}/_gateway/approvals/${id}`);
      await visitor.follow("Add an approval key");
      await visitor.submit({ "Name of a new key": "Desk key" }, "Add approval key");
      if (admin.pin) await visitor.approve(admin.pin);
      await visitor.sees("The approval key is added.");
      await visitor.audit();
      const { credentials } = await authenticator("getCredentials");
      assert.deepEqual(
        credentials.map(({ rpId }) => rpId),
        [APART],
      );

      // What a script on the public origin can try, in the browser that holds the key and both cookies.
      await page.goto(`${gateway.url}/_gateway/jwks.json`);
      const { keyOptions } = (await read(admin, id)).you;
      const asked = await page.evaluate(
        (options) =>
          navigator.credentials.get({ publicKey: PublicKeyCredential.parseRequestOptionsFromJSON(options) }).then(
            () => "signed",
            ({ name }) => name,
          ),
        keyOptions,
      );
      assert.equal(asked, "SecurityError");
      for (const action of ["approve", "reject"]) await refused(decide(admin, id, action), 404, "NOT_FOUND");
      await refused(admin.browser.get(`${KEYS}/options`), 404, "NOT_FOUND");
      const traveller = new Traveller(gateway, admin);
      await refused(traveller.on(APART).get(API, { cookie: admin.browser.cookieHeader }), 401, "UNAUTHORIZED");
      const there = await traveller.enter(APART);
      assert.equal(ok(await there.get(API)).total, 1);
      await refused(there.post(`${API}/${id}/reject`, {}, { origin: gateway.url }), 403, "INVALID_ORIGIN");
      for (const path of ["/page", "/api/auth/get-session"]) assert.equal((await there.get(path)).status, 404, path);
      assert.equal((await there.post(TRANSFER, large())).status, 404);
      assert.equal(heldAs(await again()), id);

      await page.goto(`${apart}/_gateway/approvals/${id}`);
      await visitor.press("Approve with security key");
      await visitor.sees("Your approval is recorded.");
      await visitor.audit();
      ok(await again());
      assert.equal((await gateway.json(["audit", "verify"])).approvalSignatures, 1);

      await visitor.follow("All approvals");
      await visitor.press("Remove: Desk key");
      await visitor.sees("The key is removed.");
      await visitor.close(admin.pin ? [`403 ${KEYS}`] : []);
      await admin.browser.api("sign-out", {});
      await refused(there.get(API), 401, "UNAUTHORIZED");
      const { next } = await traveller.open(`${apart}/_gateway/approvals/${id}`, "sign-in");
      assert.ok(next.startsWith(`${gateway.url}/auth/sign-in?`) && next.includes(id), next);
    });
  });

test("settings and approvals have one menu, and only an approver is told when they can approve", async (t) => {
  const gateway = await started(t, { ...HOLDING, approvals: { eligible_after: "24h" } });
  const owner = await newOwner(gateway, { admin: true });
  const member = await newSigner(gateway, owner, "member");
  const menus = [
    [owner, "Account,API keys,Members,Organization,Users,Activity,Freeze,Approvals", "you can approve from"],
    [member, "Account,API keys,Approvals", "Your role does not approve requests"],
  ];
  for (const [user, menu, note] of menus) {
    const visitor = await Visitor.open(chromium, gateway.url, { user, viewport: PHONE });
    const { page } = visitor;
    await page.goto("/auth/api-keys");
    for (const title of ["Account", "Approvals"]) {
      await visitor.follow(title);
      await visitor.reaches(title);
      assert.equal((await page.locator(".bar nav a").allTextContents()).join(), menu);
      assert.equal(await page.locator(".bar [aria-current]").textContent(), title);
      await visitor.audit();
    }
    await visitor.sees(note);
    assert.equal(await page.getByText("you can approve from").count(), user === owner ? 1 : 0);
    await visitor.close();
  }
});
