// Mail, upstreams and the database trust the same certificates, and say why when they do not.

import assert from "node:assert/strict";
import { once } from "node:events";
import { readFile, writeFile } from "node:fs/promises";
import { createServer } from "node:https";
import { describe, test } from "node:test";
import { addUser, ok } from "./support/index.js";
import { startMailServer } from "./support/mail.js";
import { fails, logged, prepared, run } from "./support/operating.js";
import { certify } from "./support/pki.js";
import { startPostgres } from "./support/postgres.js";

const hosts = ["localhost"];
const pems = async ({ cert, key }) => ({ cert: await readFile(cert), key: await readFile(key) });

async function issuedBy(folder, options) {
  const issuer = await certify(folder, "authority", options);
  return { ...(await certify(folder, "server", { issuer, hosts, digest: options.digest })), ca: issuer.cert };
}

async function startBackend(t, identity, options) {
  const server = createServer({ ...(await pems(identity)), ...options }, (_, response) => response.end("{}"));
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close().closeAllConnections());
  return `https://localhost:${server.address().port}`;
}

const TRUSTED = {
  "the server's own `openssl req -x509` certificate": (folder) => certify(folder, "own", { hosts }),
  "one that names its host only in the subject": (folder) => certify(folder, "localhost"),
  "a P-384 authority that signs with SHA-512": (folder) => issuedBy(folder, { curve: "P-384", digest: "sha512" }),
  "a P-521 authority": (folder) => issuedBy(folder, { curve: "P-521", digest: "sha512" }),
};

describe("trust", { concurrency: 2 }, () => {
  for (const [kind, make] of Object.entries(TRUSTED)) {
    test(`mail, an upstream and the database trust ${kind}, as curl does`, async (t) => {
      const gateway = await prepared(t);
      const identity = await make(gateway.dir);
      const ca = identity.ca ?? identity.cert;
      const url = await startBackend(t, identity);
      await run("curl", ["-sS", "--noproxy", "*", "--cacert", ca, url]);
      const mail = await startMailServer(gateway, "starttls", await pems(identity));
      t.after(mail.close);
      const postgres = await startPostgres([identity.cert, identity.key]);
      t.after(postgres.stop);
      const database = (await postgres.database()).url.replace("127.0.0.1", "localhost");

      await gateway.configure({ store: { url: `${database}?sslmode=verify-full`, ca: gateway.caFile } });
      assert.match(
        await fails(gateway, ["user", "list"]),
        /its certificate is not trusted; name its CA.* in store\.ca/,
      );
      await gateway.configure({
        store: { ca },
        mail: { ...mail.config, host: "localhost", ca },
        upstreams: { app: { url, ca } },
      });
      await gateway.start();
      ok(await gateway.browser().get("/assets/a"));
      const { email } = await addUser(gateway);
      await gateway.browser().api("request-password-reset", { email });
      await mail.next(email, /^Reset/);
    });
  }

  test("a server that is not to be trusted is refused, with the cause and what to set", async (t) => {
    const gateway = await prepared(t);
    const file = async (name, text) => (await writeFile(gateway.path(name), text)) ?? name;
    const own = await certify(gateway.dir, "own", { hosts });
    const twin = await certify(gateway.path("certs"), "own", { hosts });
    const misnamed = await certify(gateway.dir, "localhost", { hosts: ["other.test"] });
    const unnamed = await certify(gateway.dir, "unnamed", { issuer: own, hosts: [] });
    const expired = { cert: gateway.path("expired.pem"), key: own.key };
    await run("openssl", ["x509", "-in", own.cert, "-key", own.key, "-days", "-1", "-out", expired.cert]);
    const { stdout: rejected } = await run("openssl", ["x509", "-in", own.cert, "-addreject", "serverAuth"]);
    const server = await certify(gateway.dir, "server", { issuer: own, hosts: ["other.test"] });
    const vouched = await certify(gateway.dir, "vouched", { issuer: server, hosts });
    const untrusted = /its certificate is not trusted; name its CA, .* in upstreams\.\w+\.ca/;
    const cases = {
      system: [own, undefined, untrusted],
      vouched: [vouched, server.cert, untrusted],
      twin: [own, twin.cert, untrusted],
      commented: [own, await file("commented.pem", `# ${own.pem}${gateway.ca}`), untrusted],
      rejected: [own, await file("rejected.pem", rejected + gateway.ca), untrusted],
      misnamed: [
        misnamed,
        misnamed.cert,
        /not valid for name "localhost".*other\.test.*set upstreams\.misnamed\.tls_name/,
      ],
      unnamed: [unnamed, own.cert, /issue it again with a subjectAltName/],
      expired: [expired, expired.cert, /its certificate has expired/],
      mutual: [
        own,
        own.cert,
        /asks for a client certificate; see upstreams\.mutual\.client_cert/,
        { requestCert: true },
      ],
    };
    const upstreams = { plain: { url: gateway.app.url.replace("http:", "https:") } };
    for (const [name, [identity, ca, , options]] of Object.entries(cases)) {
      upstreams[name] = { url: await startBackend(t, identity, options), ca, health_path: "/" };
    }
    const routes = Object.keys(upstreams).map((name) => ({ path: `/${name}`, upstream: name, access: "public" }));
    await gateway.configure({ upstreams, routes });
    await gateway.start();
    const report = await fails(gateway, ["doctor"]);
    for (const [name, [, , cause]] of Object.entries({ ...cases, plain: [0, 0, /does not speak TLS/] })) {
      assert.equal((await gateway.browser().get(`/${name}`)).status, 502, name);
      assert.match(report, new RegExp(` ${name} at .*${cause.source}`));
      await logged(gateway, new RegExp(`upstream ${name}\\b.*${cause.source}`));
    }
  });

  test("a mail server's certificate that is not trusted is named, with what to set", async (t) => {
    const gateway = await prepared(t);
    const mail = await startMailServer(gateway, "tls");
    t.after(mail.close);
    await gateway.configure({ mail: { ...mail.config, ca: undefined } });
    assert.match(await fails(gateway, ["doctor"]), /its certificate is not trusted; name its CA.* in mail\.ca/);
  });

  test("SSL_CERT_FILE names the system's roots, and a machine without any still serves", async (t) => {
    const gateway = await prepared(t);
    const own = await certify(gateway.dir, "own", { hosts });
    const routes = [{ path: "/secure", upstream: "secure", access: "public" }, ...gateway.config.routes];
    await gateway.configure({ upstreams: { secure: { url: await startBackend(t, own) } }, routes });
    await gateway.start({ SSL_CERT_FILE: own.cert });
    ok(await gateway.browser().get("/secure"));
    await gateway.stop();

    await gateway.start({ SSL_CERT_FILE: gateway.path("missing.pem"), SSL_CERT_DIR: gateway.path("missing") });
    ok(await gateway.browser().get("/assets/a"));
    assert.equal((await gateway.browser().get("/secure")).status, 502);
    await logged(gateway, /the system has no certificate authorities; install ca-certificates/);
  });
});
