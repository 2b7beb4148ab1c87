// Mail reaches a server that is slow, down for a while, or particular about who greets it.

import assert from "node:assert/strict";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer as createHttps } from "node:https";
import { connect, createServer } from "node:net";
import { text } from "node:stream/consumers";
import { describe, test } from "node:test";
import { addUser, freePort, newOwner, newPassword, until } from "./support/index.js";
import { startMailServer } from "./support/mail.js";
import { logged, metric, prepared, reloaded } from "./support/operating.js";

async function withMail(t, options, settings = async () => ({})) {
  const gateway = await prepared(t);
  const mail = await startMailServer(gateway, "starttls", options);
  t.after(mail.close);
  await gateway.configure({ mail: { ...mail.config, ...(await settings(mail, gateway)) } });
  await gateway.start();
  return { gateway, mail };
}

/** Has a reset link sent to a new user, and returns the address. */
async function reset(gateway, user) {
  const { email } = await addUser(gateway, user);
  await gateway.browser().api("request-password-reset", { email });
  return email;
}

/** Settings for a way to the mail server on which `first` gets the first connection. */
const detour = (t, first) => async (mail) => {
  let connections = 0;
  const relay = (client) => client.pipe(connect(mail.config.port, "127.0.0.1").on("error", () => {})).pipe(client);
  const server = createServer((client) =>
    (connections++ ? relay : first)(
      client.on("error", () => {}),
      relay,
    ),
  );
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close());
  return { port: server.address().port };
};

const count = (gateway, result) => metric(gateway, `mails_total{result="${result}"}`);
const refusal = (responseCode) => Object.assign(new Error("not now"), { responseCode });
const doctor = async (gateway) =>
  (await gateway.json(["doctor"], { check: false })).checks.find(({ id }) => id === "mail").findings.join("\n");

describe("mail", { concurrency: 3 }, () => {
  test("a slow greeting is waited for, and holds up no other mail", async (t) => {
    let greet;
    const hold = (client, relay) => {
      greet = { at: Date.now() + 11_000, now: () => relay(client) };
    };
    const { gateway, mail } = await withMail(t, {}, detour(t, hold));
    const slow = await reset(gateway);
    await until("the first connection", () => greet);
    const quick = await reset(gateway);
    await mail.next(quick, /^Reset/);
    await until("eleven seconds", () => Date.now() > greet.at);
    greet.now();
    await mail.next(slow, /^Reset/);
    assert.deepEqual(
      mail.received.map(({ to }) => to),
      [quick, slow],
    );
  });

  test("a mail whose connection is dropped is tried again", async (t) => {
    const { gateway, mail } = await withMail(
      t,
      {},
      detour(t, (client) => client.destroy()),
    );
    await mail.next(await reset(gateway), /^Reset/);
    await logged(gateway, /sending mail: 127\.0\.0\.1:\d+: greeting: .*; trying again in 1s/);
    assert.deepEqual([await count(gateway, "deferred"), await count(gateway, "failed")], [1, 0]);
  });

  test("greylisting is outlasted, and a mailbox that does not exist is asked for once", async (t) => {
    const asked = [];
    const onRcptTo = ({ address }, _, done) => {
      asked.push(address);
      done(address.startsWith("gone") ? refusal(550) : asked.length < 4 ? refusal(451) : null);
    };
    const { gateway, mail } = await withMail(t, { onRcptTo });
    const gone = await reset(gateway, { email: "gone@example.test" });
    await until("the failure", () => count(gateway, "failed"));
    const grey = await reset(gateway);
    await mail.next(grey, /^Reset/);
    assert.deepEqual(asked, [gone, grey, grey, grey]);
  });

  test("mail that waits goes by the mended config, and doctor names the fault until then", async (t) => {
    const { gateway, mail } = await withMail(t, {}, async () => ({ port: await freePort() }));
    const email = await reset(gateway);
    await until("the first try", () => count(gateway, "deferred"));
    assert.match(await doctor(gateway), /Connection refused/);
    await reloaded(gateway, () => gateway.configure({ mail: mail.config }));
    await mail.next(email, /^Reset/);
    assert.equal(await doctor(gateway), "");
  });

  test("mail that waits gets a last try when the gateway stops", async (t) => {
    let open = false;
    const { gateway, mail } = await withMail(t, { onConnect: (_, done) => done(open ? null : refusal(421)) });
    const email = await reset(gateway);
    await logged(gateway, /trying again in 10s/);
    open = true;
    assert.equal(await gateway.stop(), 0);
    assert.deepEqual(
      mail.received.map(({ to }) => to),
      [email],
    );
  });

  test("EHLO and the Message-ID name the public host, its address, or mail.hello_name", async (t) => {
    const greetings = [];
    const onMailFrom = (_, session, done) => done(greetings.push(session.hostNameAppearsAs) && null);
    const { gateway, mail } = await withMail(t, { onMailFrom });
    for (const [name, change] of [
      ["id.example.test", { server: { public_url: "https://id.example.test", hosts: ["localhost"] } }],
      ["[192.0.2.7]", { server: { public_url: "https://192.0.2.7" } }],
      ["out.example.test", { mail: { hello_name: "Out.Example.test" } }],
    ]) {
      await reloaded(gateway, () => gateway.configure(change));
      const { email } = await addUser(gateway);
      await gateway.cli(["user", "reset-2fa", email]);
      const { headers } = await mail.next(email, /./);
      assert.equal(greetings.at(-1), name);
      assert.ok(headers["message-id"].endsWith(`@${name}>`), headers["message-id"]);
      assert.deepEqual([headers["mime-version"], headers["auto-submitted"]], ["1.0", "auto-generated"]);
      assert.ok(Date.parse(headers.date));
    }
  });

  test("names arrive as they were typed, and a domain with an umlaut needs no SMTPUTF8", async (t) => {
    const from = "Acme, Inc. <dalp@example.test>";
    const { gateway, mail } = await withMail(t, { hideSMTPUTF8: true, hide8BITMIME: true }, async () => ({ from }));
    const organizationName = "=?utf-8?q?Your_bank?= für alle, die längere Namen mögen";
    const { browser } = await newOwner(gateway, { organizationName });
    await browser.api("organization/invite-member", { email: "anna@bücher.test", role: "member" });
    const { headers, subject } = await until("it", () => mail.received.find(({ to }) => to.startsWith("anna@")));
    assert.equal(subject, `Join ${organizationName} on DALP`);
    assert.doesNotMatch(headers.subject, /Your_bank/);
    assert.equal(headers.to, "anna@xn--bcher-kva.test");
    assert.equal(headers.from, `=?utf-8?b?${btoa("Acme, Inc.")}?= <dalp@example.test>`);
  });

  test("XOAUTH2 logs in with one token, takes a new one when that is revoked, and names a wrong secret", async (t) => {
    const [secret, requests] = [`${newPassword()}&+~`, []];
    let valid;
    const onAuth = ({ username, accessToken }, _, done) =>
      done(null, accessToken === valid ? { user: username } : { data: { status: "401", schemes: "bearer" } });
    const { gateway, mail } = await withMail(t, { authMethods: ["XOAUTH2"], onAuth }, async (_, { dir, caFile }) => {
      const [cert, key] = await Promise.all(
        ["fullchain", "privkey"].map((name) => readFile(`${dir}/certs/${name}.pem`)),
      );
      const server = createHttps({ cert, key }, async (request, response) => {
        const form = Object.fromEntries(new URLSearchParams(await text(request)));
        requests.push(form);
        if (form.client_secret !== secret) return response.writeHead(401).end('{"error":"invalid_client"}');
        valid = newPassword();
        response.end(JSON.stringify({ token_type: "Bearer", expires_in: 3599, access_token: valid }));
      });
      await once(server.listen(0, "127.0.0.1"), "listening");
      t.after(() => server.close());
      const token_url = `https://localhost:${server.address().port}/tenant/oauth2/v2.0/token`;
      const oauth = { token_url, client_id: "gateway", client_secret: secret, ca: caFile };
      return { username: undefined, password: undefined, oauth };
    });
    for (const _ of [1, 2]) assert.equal((await mail.next(await reset(gateway), /^Reset/)).user, "dalp@example.test");
    const scope = "https://outlook.office365.com/.default";
    assert.deepEqual(requests, [
      { grant_type: "client_credentials", client_id: "gateway", client_secret: secret, scope },
    ]);

    valid = "revoked";
    await mail.next(await reset(gateway), /^Reset/);
    assert.equal(requests.length, 2);

    await reloaded(gateway, () => gateway.configure({ mail: { oauth: { client_secret: "an-expired-secret" } } }));
    await reset(gateway);
    await logged(gateway, /mail\.oauth\.token_url: it answered 401 and gave none: invalid_client/);
    assert.match(await doctor(gateway), /invalid_client/);
    for (const each of [secret, valid, "an-expired-secret"]) assert.ok(!gateway.log.includes(each));
  });
});
