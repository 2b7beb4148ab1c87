import { addPasskey, answerChallenge, newOwner, pin, SoftwarePasskey } from "../support/index.js";

/** An owner who has one of everything, and the ids by which others might reach for it. */
export async function furnishedOwner(gateway, options) {
  const owner = await newOwner(gateway, options);
  const { browser } = owner;
  const passkey = new SoftwarePasskey(gateway.url);
  const { id: passkeyId } = await addPasskey(browser, passkey);
  const key = await browser.api("api-key/create", {}, pin(owner.pin));
  const invitation = await browser.api("organization/invite-member", { email: "guest@example.test", role: "member" });
  await browser.api("two-factor/verify-backup-code", { code: owner.backupCodes.pop(), trustDevice: true });
  const ids = {
    organizationId: owner.organization.id,
    userId: owner.id,
    email: owner.email,
    memberId: (await browser.api("organization/get-active-member")).id,
    sessionId: (await browser.api("get-session")).session.id,
    deviceId: (await browser.api("two-factor/list-trusted-devices"))[0].id,
    invitationId: invitation.id,
    keyId: key.id,
    passkeyId,
  };
  const attestation = new SoftwarePasskey(gateway.url).create(
    await browser.copy().api("passkey/generate-register-options"),
  );
  const { response: assertion } = await answerChallenge(gateway.browser(), passkey);
  return { ...owner, key: key.key, ids, inputs: { ...ids, attestation, assertion } };
}

/** Sends `input` as the endpoint takes it: in the query or as the body. */
export async function send(browser, { method, path, isForm }, input = {}) {
  if (isForm) {
    const address = `/api/auth/${path.replace(/{\w+}/, "unknown")}`;
    const answer = await browser.fetch(address, { method, body: new URLSearchParams(input) });
    return { status: answer.status, headers: answer.headers, body: await answer.json() };
  }
  if (method === "POST") return browser.call(path, input);
  return browser.call(`${path.replace(/{\w+}/, "unknown")}?${new URLSearchParams(input)}`);
}
