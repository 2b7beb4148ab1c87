import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { text } from "node:stream/consumers";
import { SMTPServer } from "smtp-server";
import { newPassword } from "./accounts.js";
import { until } from "./net.js";

/**
 * A real SMTP server with the gateway's certificate, which asks for a login. `config` is the
 * `[mail]` table that reaches it. `options` go to smtp-server.
 */
export async function startMailServer(gateway, security = "starttls", options = {}) {
  const [received, taken, password] = [[], new Set(), newPassword()];
  const server = new SMTPServer({
    secure: security === "tls",
    cert: await readFile(gateway.path("certs/fullchain.pem")),
    key: await readFile(gateway.path("certs/privkey.pem")),
    disableReverseLookup: true,
    closeTimeout: 1,
    onAuth: (login, _, done) => done(login.password === password ? null : new Error("wrong"), { user: login.username }),
    async onData(stream, { envelope, secure, user }, done) {
      received.push({ to: envelope.rcptTo[0].address, secure, user, ...parse(await text(stream)) });
      done();
    },
    ...options,
  });
  // A client that refuses the certificate is an outcome to test, not a crash.
  server.on("error", () => {});
  const listener = server.listen(0, "127.0.0.1");
  await once(listener, "listening");
  const { port } = listener.address();
  return {
    received,
    config: {
      host: "127.0.0.1",
      port,
      security,
      ca: "certs/ca.pem",
      from: "DALP <dalp@example.test>",
      username: "gateway",
      password,
    },
    /** Waits for a mail that no earlier call has returned. */
    async next(to, subject) {
      const fits = (mail) => !taken.has(mail) && mail.to === to && subject.test(mail.subject);
      const mail = await until(`a mail to ${to} about ${subject}`, () => received.find(fits));
      taken.add(mail);
      return mail;
    },
    close: () => new Promise((resolve) => server.close(resolve)),
  };
}

function parse(message) {
  const end = message.indexOf("\r\n\r\n");
  const lines = message
    .slice(0, end)
    .replace(/\r\n(?=[ \t])/g, "")
    .split("\r\n");
  const headers = Object.fromEntries(
    lines.map((line) => line.match(/^([^:]+): ?(.*)$/)).map(([, name, value]) => [name.toLowerCase(), value]),
  );
  const body = decode(message.slice(end + 4), headers["content-transfer-encoding"]);
  const subject = headers.subject
    .replace(/\?=\s+=\?/g, "?==?")
    .replace(/=\?utf-8\?b\?([^?]*)\?=/gi, (_, word) => decode(word, "base64"));
  return { headers, subject, body, link: body.match(/^https:\S+/m)?.[0] };
}

function decode(body, encoding) {
  if (encoding === "base64") return Buffer.from(body, "base64").toString();
  if (encoding !== "quoted-printable") return body;
  return decodeURIComponent(body.replaceAll("=\r\n", "").replaceAll("%", "%25").replaceAll("=", "%"));
}
