import assert from "node:assert/strict";
import { test } from "node:test";
import {
  addPasskey,
  addUser,
  enrol,
  newOwner,
  newPassword,
  pin,
  refused,
  SoftwarePasskey,
  startGateway,
  until,
} from "./support/index.js";
import { startMailServer } from "./support/mail.js";

async function start(t, security, { server, settings } = {}) {
  let mail;
  const gateway = await startGateway(async (created) => {
    mail = await startMailServer(created, security, server);
    return { mail: { ...mail.config, ...settings } };
  });
  t.after(() => Promise.all([gateway.close(), mail.close()]));
  return { gateway, mail };
}

for (const security of ["starttls", "tls"]) {
  test(`invitations, resets, verification and notices arrive over ${security}`, async (t) => {
    const { gateway, mail } = await start(t, security);
    const [name, organizationName] = ["Дима <b>Müller</b>", "Crédit & Söhne"];
    const owner = await newOwner(gateway, { name, organizationName });
    await owner.browser.api("api-key/create", {}, pin(owner.pin));
    await addPasskey(owner.browser, new SoftwarePasskey(gateway.url));
    for (const notice of [
      /Two-factor authentication was turned on/,
      /wallet PIN was added/,
      /API key was created/,
      /passkey was added/,
    ]) {
      await mail.next(owner.email, notice);
    }

    const user = { name: "Guest", email: "guest@example.test", password: newPassword() };
    await owner.browser.api("organization/invite-member", { email: user.email, role: "member" });
    const invitation = await mail.next(user.email, /^Join Crédit & Söhne on DALP$/);
    assert.ok(invitation.body.startsWith(`${name} has invited you`));
    assert.match(invitation.headers["content-type"], /^text\/plain/);
    const invitationId = new URL(invitation.link).searchParams.get("id");
    await gateway.browser().api("sign-up/email", { ...user, invitationId });
    const { browser } = await enrol(gateway, user);

    await browser.api("send-verification-email", { callbackURL: "/done" });
    const { link } = await mail.next(user.email, /^Verify/);
    const opened = async (by) => (await by.get(link)).headers.get("location");
    assert.match(await opened(gateway.browser()), /^\/auth\/sign-in\?redirectTo=/);
    assert.match(await opened(owner.browser), /error=INVALID_TOKEN$/);
    assert.equal((await browser.api("get-session")).user.emailVerified, false);
    assert.equal(await opened(browser), `${gateway.url}/done`);
    assert.equal((await browser.api("get-session")).user.emailVerified, true);

    const ask = (email) => gateway.browser().api("request-password-reset", { email, redirectTo: "/no-form" });
    assert.deepEqual(await ask("nobody@example.test"), await ask(user.email));
    const links = (await mail.next(user.email, /^Reset/)).body.match(/^https:\S+/gm);
    const [asked, page] = await Promise.all(
      links.map(async (link) => (await gateway.browser().get(link)).headers.get("location")),
    );
    assert.deepEqual([new URL(asked).pathname, new URL(page).pathname], ["/no-form", "/auth/reset-password"]);
    await gateway
      .browser()
      .api("reset-password", { token: new URL(page).searchParams.get("token"), newPassword: newPassword() });
    await mail.next(user.email, /password was reset/);

    assert.ok(
      mail.received.every(({ secure, user, to }) => secure && user === "gateway" && to !== "nobody@example.test"),
    );
  });
}

const UNSAFE = {
  "does not offer STARTTLS": { server: { disabledCommands: ["STARTTLS"], allowInsecureAuth: true } },
  "has a certificate that is not trusted": { settings: { ca: undefined } },
};
for (const [fault, options] of Object.entries(UNSAFE)) {
  test(`no link goes to a mail server that ${fault}`, async (t) => {
    const { gateway, mail } = await start(t, "starttls", options);
    await gateway.browser().api("request-password-reset", { email: (await addUser(gateway)).email });
    await until("the failure to be counted", async () =>
      /mails?\w*\{\w+="failed"\} [1-9]/.test(await gateway.metrics()),
    );
    assert.deepEqual(mail.received, []);
  });
}

test("without mail the inviter gets the link, and nobody else gets one", async (t) => {
  const gateway = await startGateway();
  t.after(() => gateway.close());
  const { browser, email } = await newOwner(gateway);
  const { id, link } = await browser.api("organization/invite-member", { email: "guest@example.test", role: "member" });
  assert.equal(link, `${gateway.url}/auth/invitation?id=${id}`);
  assert.match((await gateway.browser().api("request-password-reset", { email })).message, /Ask its operator/);
  await refused(browser.call("send-verification-email", {}), 400, "MAIL_NOT_CONFIGURED");
});
