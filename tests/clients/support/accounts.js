import { randomBytes } from "node:crypto";
import { Totp } from "./totp.js";

const unique = () => randomBytes(5).toString("hex");

export const newPassword = () => randomBytes(18).toString("base64url");

/** The headers that confirm a request with a wallet factor. */
export const pin = (code, type = "PINCODE") => ({
  "x-wallet-verification-type": type,
  "x-wallet-verification-code": code,
});

/** Runs `user add`, and returns `{ email, password, name }`. `org` is a slug. */
export async function addUser(gateway, options = {}) {
  const {
    email = `${unique()}@example.test`,
    password = newPassword(),
    name = "Test User",
    admin,
    org,
    role,
  } = options;
  const flags = [admin && ["--admin"], org && ["--org", org], role && ["--role", role]].filter(Boolean).flat();
  await gateway.cli(["user", "add", email, "--name", name, ...flags], { input: `${password}\n` });
  return { email, password, name };
}

/** Signs in, spending a backup code if a second factor is asked for, and returns the browser. */
export async function signIn(gateway, user, browser = gateway.browser()) {
  const answer = await browser.api("sign-in/email", { email: user.email, password: user.password });
  if (answer.twoFactorRedirect) await browser.api("two-factor/verify-backup-code", { code: user.backupCodes.pop() });
  return browser;
}

/** Signs in and enrols in account 2FA. Returns the user with `id`, `browser`, `totp` and `backupCodes`. */
export async function enrol(gateway, user) {
  const browser = await signIn(gateway, user);
  const { totpURI, backupCodes } = await browser.api("two-factor/enable", { password: user.password });
  const totp = new Totp(totpURI);
  const verified = await browser.api("two-factor/verify-totp", { code: await totp.next() });
  return { ...user, id: verified.user.id, browser, totp, backupCodes };
}

/**
 * An enrolled, signed-in user who owns a new, active `organization` and has the wallet PIN `pin`.
 * `pin: null` leaves the wallet empty, and `admin: true` makes a platform admin.
 */
export async function newOwner(gateway, options = {}) {
  const { slug = `org-${unique()}`, organizationName = `Organization ${slug}`, pin: pincode = "482916" } = options;
  const user = await addUser(gateway, options);
  await gateway.cli(["org", "create", organizationName, "--slug", slug, "--owner", user.email]);
  const owner = await enrol(gateway, user);
  const organization = await owner.browser.api("organization/set-active", { organizationSlug: slug });
  if (pincode) await owner.browser.api("wallet/pincode/enable", { pincode });
  return { ...owner, organization, pin: pincode };
}

/** An enrolled, signed-in user who joined `owner`'s organization by invitation. Their wallet is empty. */
export async function newMember(gateway, owner, role = "member") {
  const user = { email: `${unique()}@example.test`, password: newPassword(), name: "Test Member" };
  const { id } = await owner.browser.api("organization/invite-member", { email: user.email, role }, pin(owner.pin));
  await gateway.browser().api("sign-up/email", { ...user, invitationId: id });
  const enrolled = await enrol(gateway, user);
  const { member } = await enrolled.browser.api("organization/accept-invitation", { invitationId: id });
  return { ...enrolled, member, organization: owner.organization };
}

/** Registers a software passkey for the browser's user, and returns its record. */
export async function addPasskey(browser, passkey, name) {
  const response = passkey.create(await browser.api("passkey/generate-register-options"));
  return browser.api("passkey/verify-registration", { response, name });
}

/** The passkey's response to a new sign-in challenge for this browser. */
export async function answerChallenge(browser, passkey) {
  return { response: passkey.get(await browser.api("passkey/generate-authenticate-options")) };
}
