// The device flow. Better Auth's own client for it is in better-auth.test.js.

import assert from "node:assert/strict";
import { test } from "node:test";
import { MARKUP, useSite } from "./support/chromium.js";
import { askForCodes, DEVICE_GRANT, poll, signInDevice } from "./support/device.js";
import {
  addPasskey,
  answerChallenge,
  newOwner,
  newPassword,
  ok,
  pin,
  refused,
  SoftwarePasskey,
  signIn,
  until,
} from "./support/index.js";
import { reloaded, started } from "./support/operating.js";

const [MINT, TOKENS] = ["/api/v2/tokens/1/mints", "/api/v2/tokens/all"];
const session = { device_clients: ["cli", "other"] };
const site = useSite({ session, server: { trusted_proxies: ["127.0.0.1"] } });

test("a device's token reads, signs only with the wallet, and reaches no upstream", async () => {
  const { gateway, backend } = site;
  const owner = await newOwner(gateway);
  const device = await signInDevice(gateway, owner.browser);
  ok(await device.get(TOKENS));
  const { headers } = backend.seen.at(-1);
  assert.deepEqual(
    [headers["x-gateway-user-id"], headers["x-gateway-organization-id"]],
    [owner.id, owner.organization.id],
  );
  ok(await device.get("/assets/public.js"));
  await refused(device.post(MINT), 403, "WALLET_VERIFICATION_REQUIRED");
  assert.equal(gateway.signer.seen.length, 0);
  ok(await device.post(MINT, {}, pin(owner.pin)));
  assert.ok(!JSON.stringify([backend.seen, gateway.signer.seen, await gateway.audit()]).includes(device.token));

  ok(await owner.browser.get(TOKENS, { authorization: "Bearer the-backends-own" }));
  assert.equal(backend.seen.at(-1).headers.authorization, "Bearer the-backends-own");
  await refused(owner.browser.get(TOKENS, { authorization: `Bearer ${device.token}x` }), 401, "UNAUTHORIZED");

  const lines = (await gateway.audit()).filter(({ event, user }) => event.startsWith("device") && user === owner.id);
  assert.deepEqual(
    lines.map(({ event, result, details }) => [event, result, details.device_client]),
    [
      ["device/approve", "ok", "cli"],
      ["device/token", "ok", "cli"],
    ],
  );
});

test("a device's session never becomes fresh, a cookie or another device's", async () => {
  const { gateway } = site;
  const { browser, password } = await newOwner(gateway, { pin: null });
  const passkey = new SoftwarePasskey(gateway.url);
  await addPasskey(browser, passkey);
  const device = await signInDevice(gateway, browser);
  for (const [path, input] of [
    ["api-key/create", {}],
    ["device/approve", { userCode: (await askForCodes(gateway)).user_code }],
    ["reauthenticate", { password }],
    ["reauthenticate", await answerChallenge(device, passkey)],
    ["wallet/pincode/enable", { pincode: "482916", password }],
    ["two-factor/disable", { password }],
    ["change-password", { currentPassword: password, newPassword: newPassword() }],
  ]) {
    await refused(device.call(path, input), 403, "SESSION_NOT_FRESH");
  }
  const cookie = `__Host-dalp.session_token=${device.token}`;
  await refused(gateway.browser({ cookie }).get(TOKENS), 401, "UNAUTHORIZED");
  await refused(gateway.browser({ "x-api-key": device.token }).get(TOKENS), 401, "INVALID_API_KEY");
});

test("a device's session is listed, revoked and signed out like any other", async () => {
  const { gateway } = site;
  const { browser } = await newOwner(gateway);
  const [first, second] = [await signInDevice(gateway, browser), await signInDevice(gateway, browser)];
  const listed = await browser.api("list-sessions");
  assert.deepEqual(
    listed.map(({ deviceClient }) => deviceClient),
    [undefined, "cli", "cli"],
  );
  assert.equal(listed[1].expiresAt, listed[0].expiresAt);
  ok(await first.get(TOKENS));
  await browser.api("revoke-session", { token: listed[1].token });
  await refused(first.get(TOKENS), 401, "UNAUTHORIZED");
  await second.api("sign-out", {});
  await refused(second.get(TOKENS), 401, "UNAUTHORIZED");
  ok(await browser.get(TOKENS));
});

test("whatever ends the approver's session ends the device's", async () => {
  const { gateway } = site;
  const owner = await newOwner(gateway);
  const idOf = async (browser) => (await browser.api("get-session")).session.id;
  for (const end of [
    (stolen) => stolen.api("sign-out", {}),
    async (stolen) => owner.browser.api("revoke-session", { token: await idOf(stolen) }),
    async (stolen) => gateway.cli(["session", "revoke", await idOf(stolen)]),
    (stolen) => stolen.api("change-password", { currentPassword: owner.password, newPassword: newPassword() }),
  ]) {
    const stolen = await signIn(gateway, owner);
    const [device, waiting] = [await signInDevice(gateway, stolen), await askForCodes(gateway)];
    await stolen.api("device/approve", { userCode: waiting.user_code });
    ok(await device.get(TOKENS));
    await end(stolen);
    await refused(device.get(TOKENS), 401, "UNAUTHORIZED");
    await refused(poll(gateway, waiting), 400, "ACCESS_DENIED");
    assert.ok((await owner.browser.api("list-sessions")).every(({ deviceClient }) => !deviceClient));
  }
});

test("a code is answered once and collected once, by its own client, also with a form", async () => {
  const { gateway } = site;
  const [owner, other] = [await newOwner(gateway), await newOwner(gateway)];
  const form = async (path, fields) =>
    (await gateway.browser().fetch(`/api/auth/${path}`, { method: "POST", body: new URLSearchParams(fields) })).json();
  assert.equal((await form("device/code", { client_id: "unlisted" })).error, "invalid_client");
  const codes = await form("device/code", { client_id: "cli", user_id: owner.id });
  const fields = { grant_type: DEVICE_GRANT, device_code: codes.device_code, client_id: "cli" };
  assert.equal((await form("device/token", fields)).error, "authorization_pending");
  await until("slow_down", async () => (await form("device/token", fields)).error === "slow_down");
  assert.equal((await form("device/token", { ...fields, grant_type: "password" })).error, "unsupported_grant_type");

  const userCode = codes.user_code.toLowerCase().replace(/^..../, " $&-");
  await refused(other.browser.call("device/approve", { userCode }), 403, "FORBIDDEN");
  await owner.browser.api("device/approve", { userCode });
  await refused(owner.browser.call("device/deny", { userCode }), 400, "INVALID_USER_CODE");
  await refused(poll(gateway, codes, "other"), 400, "INVALID_GRANT");
  const answers = await Promise.all(Array.from({ length: 6 }, () => form("device/token", fields)));
  assert.deepEqual(answers.map(({ error }) => error ?? "a token").sort(), [
    "a token",
    ...Array(5).fill("invalid_grant"),
  ]);
});

test("codes and guesses are bounded by address, and without the setting there is no way in", async (t) => {
  const gateway = await started(t, { session, accounts: { address_attempts: 4 } });
  const owner = await newOwner(gateway);
  const device = await signInDevice(gateway, owner.browser);
  const { user_code } = await askForCodes(gateway);
  await refused(gateway.browser().call("device?user_code=AAAAAAAA"), 400, "INVALID_USER_CODE");
  await refused(owner.browser.call("device/approve", { userCode: "BBBBBBBB" }), 400, "INVALID_USER_CODE");
  await refused(gateway.browser().call(`device?user_code=${user_code}`), 429, "TOO_MANY_REQUESTS");
  await refused(gateway.browser().call("device/code", { client_id: "cli" }), 429, "TOO_MANY_REQUESTS");

  ok(await device.get(TOKENS));
  await reloaded(gateway, () => gateway.configure({ session: { device_clients: [] } }));
  await refused(device.get(TOKENS), 401, "UNAUTHORIZED");
  await refused(gateway.browser().call("device/code", { client_id: "cli" }), 404, "NOT_FOUND");
  await refused(owner.browser.get("/auth/device"), 404, "NO_ROUTE");
});

test("the page shows what is asking and from where, and approves or denies it", async () => {
  const { gateway } = site;
  const owner = await newOwner(gateway);
  const near = await askForCodes(gateway, {}, { "user-agent": "dalp/2.1 (linux)" });
  const visitor = await site.visit(near.verification_uri_complete);
  await visitor.signIn(owner);
  await visitor.page.locator("input.digits:visible").fill(await owner.totp.next());
  await visitor.page.keyboard.press("Enter");
  await visitor.sees("127.0.0.1, like this browser");
  await visitor.sees("dalp/2.1 (linux)");
  await visitor.sees(owner.organization.name);
  await visitor.audit();
  await visitor.press("Approve");
  await visitor.reaches("The device is signed in");
  ok(await poll(gateway, near));

  const agent = MARKUP.replace(/[^ -~]/g, "");
  const far = await askForCodes(gateway, {}, { "x-forwarded-for": "203.0.113.9", "user-agent": agent });
  await visitor.page.goto(far.verification_uri);
  await visitor.submit({ Code: "nonsense" }, "Continue");
  await visitor.sees("No device is waiting with this code.");
  await visitor.submit({ Code: far.user_code.toLowerCase() }, "Continue");
  await visitor.sees("203.0.113.9");
  await visitor.sees("The device is at another address");
  await visitor.audit();
  await visitor.press("Deny");
  await visitor.reaches("The device was turned away");
  await refused(poll(gateway, far), 400, "ACCESS_DENIED");
  await visitor.close();
});
