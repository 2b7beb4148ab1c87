// Certificate files and secrets as operators have them, and choosing a certificate by name.

import assert from "node:assert/strict";
import { mkdir, readFile, writeFile } from "node:fs/promises";
import { test } from "node:test";
import { ok, until } from "./support/index.js";
import { fails, metric, prepared, reloaded, run, started } from "./support/operating.js";
import { certify, shown } from "./support/pki.js";

const BOM = "\ufeff";
const openssl = (gateway, command) => run("openssl", command.split(" "), { cwd: gateway.dir });
const files = ({ cert, key }) => ({ cert, key });

/** A leaf that clients can verify only if both intermediates are served. */
async function hierarchy(gateway) {
  const root = await certify(gateway.dir, "root");
  const upper = await certify(gateway.dir, "upper", { issuer: root });
  const lower = await certify(gateway.dir, "lower", { issuer: upper });
  const leaf = await certify(gateway.dir, "leaf", { issuer: lower, hosts: ["localhost"] });
  return { root, chain: [leaf.pem, lower.pem, upper.pem], key: await readFile(leaf.key, "utf8") };
}

/** Has the gateway serve these contents, and returns the subjects that openssl is sent and verifies. */
async function served(gateway, name, cert, key) {
  await Promise.all([writeFile(gateway.path(`${name}.crt`), cert), writeFile(gateway.path(`${name}.secret`), key)]);
  await reloaded(gateway, () => gateway.configure({ tls: { cert: `${name}.crt`, key: `${name}.secret` } }));
  const { stdout } = await openssl(gateway, `s_client -connect 127.0.0.1:${gateway.port} -CAfile root.pem`);
  assert.match(stdout, /Verification: OK/, name);
  return Array.from(stdout.matchAll(/^ \d s:CN ?= ?(\w+)/gm), ([, subject]) => subject);
}

test("the whole chain is served, in order, however its file was put together", async (t) => {
  const gateway = await started(t);
  const { chain, key } = await hierarchy(gateway);
  const each = (change) => (parts) => parts.map(change).join("");
  const forms = {
    "no line breaks between": each((pem) => pem.trim()),
    "byte-order marks": each((pem) => BOM + pem.replaceAll("\n", "\r\n")),
    "UTF-16 beside UTF-8": (parts) =>
      Buffer.concat(parts.map((pem, at) => Buffer.from(BOM + pem, at % 2 ? "utf8" : "utf16le"))),
    "indented, with spaces at the ends": each((pem) => pem.replaceAll(/^.+$/gm, "    $& ")),
    "one line": each((pem) => pem.replaceAll("\n", " ")),
    "a JSON string": (parts) => JSON.stringify(parts.join("")),
    "base64 from a secret store": (parts) => Buffer.from(parts.join("")).toString("base64"),
    "notes in a legacy code page": (parts) =>
      Buffer.from(each((pem) => `Bag Attributes\n  friendlyName: Müller ENCRYPTED\n${pem}`)(parts), "latin1"),
    backwards: (parts) => parts.toReversed().join(""),
    "the leaf twice": (parts) => parts[0] + parts.join(""),
    "key and chain in one": () => key + chain.join(""),
  };
  for (const [name, form] of Object.entries(forms)) {
    assert.deepEqual(await served(gateway, name, form(chain), form([key])), ["leaf", "lower", "upper"], name);
  }
});

test("DER, OpenSSL's trusted form and a P-521 key are served", async (t) => {
  const gateway = await started(t);
  const root = await certify(gateway.dir, "root");
  await certify(gateway.dir, "leaf", { issuer: root, hosts: ["localhost"], curve: "P-521" });
  await openssl(gateway, "x509 -in leaf.pem -outform DER -out leaf.cer");
  await openssl(gateway, "x509 -in leaf.pem -addtrust serverAuth -out leaf.trusted");
  await openssl(gateway, "pkey -in leaf.key -outform DER -out leaf.der");
  for (const names of [
    ["leaf.cer", "leaf.der"],
    ["leaf.trusted", "leaf.key"],
  ]) {
    const [cert, key] = await Promise.all(names.map((name) => readFile(gateway.path(name))));
    assert.deepEqual(await served(gateway, names[0], cert, key), ["leaf"]);
  }
});

test("a file that cannot be served is named for what it is, and no part of a chain is passed over", async (t) => {
  const gateway = await prepared(t);
  const { chain } = await hierarchy(gateway);
  await writeFile(gateway.path("short.pem"), chain[0] + chain[1].slice(0, 300));
  await writeFile(gateway.path("holed.pem"), chain[0] + chain[1].replace(/\n.{64}\n/, "\n") + chain[2]);
  await openssl(gateway, "pkcs12 -export -in leaf.pem -inkey leaf.key -passout pass: -out leaf.pfx");
  await openssl(gateway, "crl2pkcs7 -nocrl -certfile leaf.pem -out leaf.p7b");
  await openssl(gateway, "req -new -key leaf.key -subj /CN=localhost -out leaf.csr");
  await openssl(gateway, "ec -in leaf.key -aes256 -passout pass:test -out locked.key");
  await openssl(gateway, "genrsa -out weak.key 1024");
  await mkdir(gateway.path("mounted.pem"));
  for (const [cert, key, cause] of [
    ["short.pem", "leaf.key", /in place 2: it is cut short or damaged/],
    ["holed.pem", "leaf.key", /in place 2: it is cut short or damaged/],
    ["leaf.pfx", "leaf.pfx", /openssl pkcs12 -nokeys.*openssl pkcs12 -nocerts/s],
    ["leaf.p7b", "leaf.key", /openssl pkcs7 -print_certs/],
    ["leaf.csr", "leaf.key", /it is the request/],
    ["leaf.pem", "locked.key", /is encrypted/],
    ["leaf.pem", "weak.key", /2048 bits or more/],
    ["mounted.pem", "leaf.key", /is a folder; a container makes one/],
  ]) {
    await gateway.configure({ tls: { cert, key } });
    assert.match(await fails(gateway, ["check"]), cause);
  }
});

test("each host gets its certificate by SNI, and an unknown name is refused in the handshake", async (t) => {
  const gateway = await started(t);
  // With one certificate any name gets it, as a balancer's health check may rely on.
  assert.equal((await shown(gateway, "unknown.test")).subject, "CN=localhost");

  const wild = await certify(gateway.dir, "wild", { hosts: ["*.example.test"] });
  const lab = await certify(gateway.dir, "lab", { hosts: ["lab.example.test"], days: 10 });
  const hosts = ["git.example.test", "lab.example.test"];
  await reloaded(gateway, () =>
    gateway.configure({ server: { hosts }, tls: { certificates: [wild, lab].map(files) } }),
  );
  for (const maxVersion of ["TLSv1.2", "TLSv1.3"]) {
    const names = [undefined, "localhost", "git.example.test", "LAB.example.test", "lab.example.test."];
    const subjects = await Promise.all(names.map(async (name) => (await shown(gateway, name, { maxVersion })).subject));
    assert.deepEqual(subjects, ["CN=localhost", "CN=localhost", "CN=wild", "CN=lab", "CN=lab"]);
    await assert.rejects(shown(gateway, "unknown.test", { maxVersion }), /alert access denied/);
  }
  await until(
    "both to be counted",
    async () => (await metric(gateway, 'rejected_connections_total{reason="tls"}')) >= 2,
  );
  ok(await gateway.browser().get("/assets/a"));

  const { validTo } = await shown(gateway, "lab.example.test");
  assert.equal(await metric(gateway, "certificate_expiry_timestamp_seconds"), Date.parse(validTo) / 1000);
  assert.match(await fails(gateway, ["doctor"]), /tls\.certificates \(number 2\) expires at/);
  const renewed = await certify(gateway.dir, "lab", { hosts: ["lab.example.test"] });
  await until("the renewed file", () => shown(gateway, "lab.example.test", { ca: renewed.pem }).catch(() => null));

  await gateway.configure({ server: { hosts: [...hosts, "wiki.other.test"] } });
  assert.match((await gateway.cli(["check"])).stdout, /no certificate is valid for wiki\.other\.test/);
});

test("a secret from the environment loses its line break, and one from a pipe survives a reload", async (t) => {
  const headers = { "x-variable": { env: "APP_SECRET" }, "x-pipe": { file: "pipe" } };
  const gateway = await prepared(t, { upstreams: { app: { headers } } });
  await run("mkfifo", [gateway.path("pipe")]);
  await Promise.all([writeFile(gateway.path("pipe"), "piped\n"), gateway.start({ APP_SECRET: `${BOM}exported\r\n` })]);
  await reloaded(gateway, () => gateway.configure({ pages: { product_name: "Changed" } }));
  const seen = ok(await gateway.browser().get("/assets/a")).headers;
  assert.deepEqual([seen["x-variable"], seen["x-pipe"]], ["exported", "piped"]);
});

test("check warns of a secret file that is empty", async (t) => {
  const gateway = await prepared(t, { upstreams: { app: { headers: { authorization: { file: "empty" } } } } });
  await writeFile(gateway.path("empty"), "\n");
  assert.match(
    (await gateway.cli(["check"])).stdout,
    /warning: upstreams\.app\.headers\.authorization\.file: is empty/,
  );
});
