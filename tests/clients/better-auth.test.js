import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { startReference } from "./accounts/reference.js";
import { walk } from "./accounts/walk.js";
import { authClient, data, fails } from "./support/better-auth.js";
import { DEVICE_GRANT } from "./support/device.js";
import {
  addPasskey,
  Browser,
  endpoints,
  newMember,
  newOwner,
  pin,
  SoftwarePasskey,
  startGateway,
  Totp,
} from "./support/index.js";
import { startMailServer } from "./support/mail.js";
import { reloaded } from "./support/operating.js";
import { newPerson, startProvider } from "./support/provider.js";

/** Fields of Better Auth's answers that the gateway leaves out, as docs/account-api.md says. */
const LEFT_OUT = new Set(["hints"]);

let gateway;
let mail;
let reference;
const [ours, theirs] = [[], []];

before(async () => {
  gateway = await startGateway(async (created) => {
    mail = await startMailServer(created);
    return {
      mail: mail.config,
      session: { device_clients: ["cli"] },
      accounts: { sign_up: "open" },
      two_factor: { required: false },
    };
  });
  reference = await startReference(gateway);
});
after(() => Promise.all([gateway.close(), mail.close(), reference.close()]));

/** `browser.fetch`, adding each answer to `answers`. */
function recording(browser, answers) {
  return async (url, init) => {
    const response = await browser.fetch(url, init);
    const path = new URL(url).pathname.replace("/api/auth/", "").replace(/^(reset-password)\/.+/, "$1/{token}");
    const text = await response.clone().text();
    answers.push({ path, status: response.status, body: text ? JSON.parse(text) : null });
    return response;
  };
}

function visitors(server, answers) {
  const browser = () => new Browser(server, { origin: server.url });
  return {
    url: server.url,
    client(own = browser()) {
      return authClient(own, recording(own, answers));
    },
    open: async (link) => new URL((await recording(browser(), answers)(link)).headers.get("location")),
  };
}

/** Where `actual` lacks a field of `expected`, or has another type there. Null stands for any type. */
function differences(expected, actual, at) {
  if (actual === undefined) return LEFT_OUT.has(at.split(".").pop()) ? [] : [`${at} is missing`];
  if (expected === null || actual === null) return [];
  const [wanted, found] = [expected, actual].map((value) => (Array.isArray(value) ? "array" : typeof value));
  if (wanted !== found) return [`${at} is ${found}, not ${wanted}`];
  if (wanted === "array") return expected.length > 0 ? differences(expected[0], actual[0], `${at}[]`) : [];
  if (wanted !== "object") return [];
  return Object.entries(expected).flatMap(([name, value]) => differences(value, actual[name], `${at}.${name}`));
}

test("the Better Auth client works unchanged against the gateway", () =>
  walk({
    ...visitors(gateway, ours),
    resetLink: async (email) => (await mail.next(email, /Reset/)).link,
    makeAdmin: (email) => gateway.cli(["user", "set-role", email, "admin"]),
    verifyAddress: (email) => gateway.cli(["user", "verify-email", email]),
  }));

test("each answer has the status and the fields of the real Better Auth server's", async () => {
  await walk({ ...reference, ...visitors(reference, theirs) });
  const outline = (answers) => answers.map(({ path, status }) => `${path} ${status}`);
  assert.deepEqual(outline(ours), outline(theirs));
  const found = theirs.flatMap(({ path, body }, index) => differences(body, ours[index].body, path));
  assert.deepEqual([...new Set(found)], []);
});

test("the same client reaches the gateway's additions", async () => {
  const owner = await newOwner(gateway, { admin: true, pin: null });
  const client = visitors(gateway, ours).client(owner.browser);
  const { wallet, twoFactor, organization, admin, apiKey } = client;
  const post = { method: "POST" };
  const confirmed = (code) => ({ ...post, headers: pin(code) });

  await data(wallet.pincode.enable({ pincode: "111222" }));
  const walletVerification = { verificationType: "PINCODE", secretVerificationCode: "111222" };
  await data(wallet.pincode.update({ newPincode: "333444", walletVerification }));
  const member = await newMember(gateway, { ...owner, pin: "333444" });
  const totp = new Totp((await data(wallet.twoFactor.enable({}, confirmed("333444")))).totpURI);
  await data(wallet.twoFactor.verifyTotp({ code: await totp.next() }));
  const { secretCodes } = await data(wallet.secretCodes.generate({}, confirmed("333444")));
  assert.equal(new Set(secretCodes).size, 16);
  await data(wallet.secretCodes.confirm({ stored: true }));
  const { user } = await data(client.getSession());
  assert.deepEqual([user.pincodeEnabled, user.walletTwoFactorEnabled, user.secretCodesConfirmed], [true, true, true]);

  const key = await data(apiKey.create({ permissions: { token: ["read"] } }));
  assert.notEqual((await data(apiKey.rotate({ keyId: key.id, overlap: 60 }))).key, key.key);
  assert.equal((await data(organization.listApiKeys())).total, 1);
  await data(organization.revokeApiKey({ keyId: key.id }));
  assert.deepEqual((await data(organization.listRoles())).namespaces, ["token"]);
  await data(organization.finishDeployment({}, post));

  await data(visitors(gateway, ours).client(member.browser).wallet.putOff({}, post));
  const theirs = await member.browser.api("api-key/create", { permissions: { token: ["read"] } });
  assert.equal((await data(admin.getUserDetails({ query: { id: member.id } }))).user.email, member.email);
  await data(admin.revokeUserApiKey({ userId: member.id, keyId: theirs.id }));
  assert.match((await data(admin.createResetLink({ userId: member.id }, confirmed("333444")))).link, /^https:/);

  const { id } = await addPasskey(member.browser, new SoftwarePasskey(gateway.url));
  assert.equal((await data(admin.listUserPasskeys({ userId: member.id }))).passkeys[0].id, id);
  await data(admin.removeUserPasskey({ userId: member.id, id }));
  await data(admin.resetTwoFactor({ userId: member.id }));
  await fails(admin.resetWallet({ userId: member.id }), 403, "WALLET_VERIFICATION_REQUIRED");
  await data(admin.resetWallet({ userId: member.id }, confirmed("333444")));
  await data(admin.recoverUser({ userId: member.id }, confirmed("333444")));
  await data(wallet.twoFactor.disable({}, confirmed("333444")));
  await data(wallet.pincode.disable({}, confirmed("333444")));
  assert.deepEqual((await data(wallet.status())).factors, ["SECRET_CODES"]);

  await data(client.reauthenticate({ password: owner.password }));
  for (const code of owner.backupCodes.splice(0, 2))
    await data(twoFactor.verifyBackupCode({ code, trustDevice: true }));
  const devices = await data(twoFactor.listTrustedDevices());
  await data(twoFactor.revokeTrustedDevice({ id: devices[0].id }));
  assert.deepEqual(await data(twoFactor.listTrustedDevices()), [devices[1]]);
  await data(twoFactor.revokeTrustedDevices({}, post));
  assert.deepEqual(await data(twoFactor.listTrustedDevices()), []);

  await data(client.sendVerificationEmail({ email: owner.email }));
  const token = new URL((await mail.next(owner.email, /Verify/)).link).searchParams.get("token");
  await data(client.verifyEmail({ query: { token } }));
  assert.equal((await data(client.getSession())).user.emailVerified, true);
  assert.equal((await data(client.jwks())).keys[0].alg, "ES256");
  assert.equal((await data(client.openApi.generateSchema())).openapi, "3.1.0");
});

test("Better Auth's device-authorization client works unchanged", async () => {
  const owner = await newOwner(gateway);
  const { client } = visitors(gateway, ours);
  const [device, person] = [client(gateway.browser()).device, client(owner.browser).device];
  const start = () => data(device.code({ client_id: "cli", scope: "openid" }));
  const poll = ({ device_code }) => device.token({ grant_type: DEVICE_GRANT, device_code, client_id: "cli" });
  const [wanted, unwanted] = [await start(), await start()];
  assert.equal((await poll(wanted)).error.error, "authorization_pending");

  const query = { user_code: wanted.user_code };
  assert.deepEqual(await data(device({ query })), { ...query, status: "pending" });
  assert.equal((await data(person({ query }))).client_id, "cli");
  await data(person.approve({ userCode: wanted.user_code }));
  await data(person.deny({ userCode: unwanted.user_code }));
  assert.equal((await poll(unwanted)).error.error, "access_denied");
  const { access_token, token_type, scope } = await data(poll(wanted));
  assert.deepEqual([token_type, scope], ["Bearer", "openid"]);
  const fetchOptions = { headers: { authorization: `Bearer ${access_token}` } };
  assert.equal((await data(client(gateway.browser()).getSession({ fetchOptions }))).user.id, owner.id);
});

test("the client links a provider, signs in through it, and confirms there", async (t) => {
  const provider = await startProvider(gateway);
  t.after(provider.close);
  const person = newPerson();
  const { browser } = await newOwner(gateway, { email: person.email, slug: "bank" });
  const corp = provider.settings({ roles: { "*": "owner" }, may_grant_write: true });
  await reloaded(gateway, () => gateway.configure({ sso: { corp } }));
  const client = visitors(gateway, ours).client(browser);
  const body = { providerId: "corp", callbackURL: "/done" };
  for (const begin of [client.sso.link, client.signIn.sso, client.sso.reauthenticate]) {
    const { status, headers } = await browser.get(provider.authorize((await data(begin(body))).url, person));
    assert.equal(new URL(headers.get("location"), gateway.url).pathname, "/done");
    ours.push({ path: "sso/callback/{provider}", status });
  }
  ours.push({ path: "sso/backchannel-logout/{provider}", ...(await provider.logOut(gateway, { sub: person.sub })) });
  assert.equal(await data(client.getSession()), null);
});

test("the tests above saw every endpoint succeed", async () => {
  const succeeded = new Set(ours.filter(({ status }) => status < 400).map(({ path }) => path));
  const all = (await endpoints(gateway)).map(({ path }) => path);
  assert.deepEqual(
    all.filter((path) => !succeeded.has(path)),
    [],
  );
});
