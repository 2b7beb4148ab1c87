// What `check` says of a config, and the files that a config names.

import assert from "node:assert/strict";
import { readFile, writeFile } from "node:fs/promises";
import { Agent } from "node:https";
import { after, before, test } from "node:test";
import { addUser, Gateway, ok, signIn } from "./support/index.js";
import { startMailServer } from "./support/mail.js";
import { fails, inCheckout, prepared, run, selfSigned } from "./support/operating.js";
import { toToml } from "./support/toml.js";

const HEAD = `[server]
public_url = "https://localhost"
[tls]
cert = "certs/fullchain.pem"
key = "certs/privkey.pem"
[upstreams.app]
url = "http://127.0.0.1:3000"
[upstreams.signer]
url = "http://127.0.0.1:3001"
signing = true
`;
const ANY = { path: "/**", upstream: "app" };

let folder;

before(async () => {
  folder = await Gateway.create();
});
after(() => folder.close());

/** Each problem as one line. The exit code must agree with them. */
async function problems(contents) {
  await writeFile(folder.configFile, contents);
  const { code, stdout } = await folder.cli(["check", "--json"], { check: false });
  const found = JSON.parse(stdout).problems;
  assert.equal(code, found.some(({ severity }) => severity === "error") ? 1 : 0);
  return found.map(({ line, severity, message, suggestion }) => `${line} ${severity} ${message} | ${suggestion}`);
}

async function assertProblems(contents, ...expected) {
  const found = await problems(contents);
  assert.equal(found.length, expected.length, found.join("\n"));
  for (const [at, pattern] of expected.entries()) assert.match(found[at], pattern);
}

const withRoutes = (...routes) => HEAD + toToml({ routes });

test("the sample gateway.toml has no errors and no warnings", async () => {
  await assertProblems(await readFile(inCheckout("gateway.toml")));
});

test("check reports every error at once, with file, line and a suggestion, and run refuses the same", async () => {
  const text = `[server]
public_url = "http://localhost"
lisen = "0.0.0.0:443"
threads = "two"
[tls]
cert = "certs/missing.pem"
key = "certs/privkey.pem"
[sesion]
[two_factor]
required = "yes"
trust_device_for = "a month"
[upstreams.app]
url = "127.0.0.1:3000"
[[routes]]
path = "api/**"
upstream = "ap"
methods = ["PSOT"]
`;
  await assertProblems(
    text,
    /^2 error server.public_url: must be https/,
    /^3 error server.lisen: unknown key \| did you mean `listen`/,
    /^4 error server.threads.*whole number/,
    /^6 error tls.cert: .*missing.pem cannot be read/,
    /^8 error sesion: unknown key \| did you mean `session`/,
    /^10 error two_factor.required.*true or false/,
    /^11 error two_factor.trust_device_for.*not a duration/,
    /^13 error upstreams.app.url/,
    /^15 error routes.path.*"\/api\/\*\*"/,
    /^16 error routes.upstream.*did you mean `app`/,
    /^17 error routes.methods.*did you mean `post`/,
  );
  const report = await fails(folder, ["check"]);
  assert.ok(report.includes(`${folder.configFile}:3: error: server.lisen: unknown key\n  help: did you mean`), report);
  assert.equal(await fails(folder, ["run"]), report);
});

test("syntax errors are named by line, and the line is not quoted", async () => {
  const text = `${withRoutes(ANY)}[mail]\npassword = hunter2hunter2\nhost = “smtp.example.com”\n`;
  await assertProblems(text, /^16 error/, /^17 error.*curly quotes/);
  assert.doesNotMatch(await fails(folder, ["check"]), /hunter2/);
});

test("a route that earlier ones hide, alone or together, is an error", async () => {
  const mints = { path: "/tokens/*/mints", upstream: "signer", signing: true };
  const tokens = (...methods) => ({ path: "/Tokens/**", upstream: "app", methods });
  await assertProblems(withRoutes(ANY, mints), /^16 error .*never used: \/\*\* on line 12 hides it \| .*move it above/);
  const both = { ...mints, methods: ["POST", "PUT"] };
  await assertProblems(withRoutes(tokens("POST"), tokens("PUT"), both), /never used/);
  await assertProblems(withRoutes(tokens("POST"), both));
  await assertProblems(withRoutes({ ...ANY, path: "/api/auth/x" }), /the gateway answers \/api\/auth\/\*\* itself/);
});

test("a route that would reach a signer unverified is an error", async () => {
  const signing = { path: "/**", upstream: "signer", signing: true };
  await assertProblems(withRoutes(signing));
  await assertProblems(withRoutes({ ...signing, signing: undefined }), /error .*signing upstream.*add signing = true/);
  await assertProblems(withRoutes({ ...signing, access: "public" }), /error .*public route/);
  await assertProblems(withRoutes({ ...signing, action: "read" }), /error .*nothing would be verified/);
  await assertProblems(withRoutes({ ...signing, websocket: true }), /error .*WebSocket/);
  await assertProblems(withRoutes(ANY).replace(":3001", ":3000"), /warning .*shares an address/);
});

test("a public_url with an IP address is valid, and check says that passkeys need a name", async () => {
  for (const address of ["127.0.0.1:8443", "[::1]"]) {
    await assertProblems(withRoutes(ANY).replace("localhost", address), /^2 warning .*passkeys need a host name/);
  }
});

test("a config means the same with a byte-order mark, CRLF or UTF-16", async (t) => {
  const issuer = "Bänk Дима 銀行";
  const gateway = await prepared(t, { two_factor: { issuer } });
  const user = await addUser(gateway);
  await gateway.start();
  const browser = await signIn(gateway, user);
  const windows = `\ufeff${toToml(gateway.config).replaceAll("\n", "\r\n")}`;
  const wide = (text) => Buffer.from(text, "utf16le");
  for (const bytes of [windows, wide(windows), wide(windows).swap16(), wide(windows.slice(1))]) {
    await writeFile(gateway.configFile, bytes);
    await gateway.restart();
    const { totpURI } = await browser.api("two-factor/enable", { password: user.password });
    assert.equal(new URL(totpURI).searchParams.get("issuer"), issuer);
  }
  await assertProblems(wide(`\ufeff${withRoutes(ANY)}oops = 1\n`.replaceAll("\n", "\r\n")), /^15 error routes.oops/);
});

test("a legacy code page is named as the cause, with its line", async () => {
  const text = `${withRoutes(ANY)}[pages]\nproduct_name = "Müller"\n`;
  await assertProblems(Buffer.from(text, "latin1"), /^16 error .*legacy code page.*save the file as UTF-8/);
});

test("secrets come from a file or the environment, and a missing one is named", async (t) => {
  const gateway = await prepared(t);
  const mail = await startMailServer(gateway);
  t.after(mail.close);
  await gateway.configure({
    mail: { ...mail.config, password: { file: "smtp.password" } },
    upstreams: { app: { headers: { authorization: { env: "APP_CREDENTIAL" } } } },
  });
  const report = await fails(gateway, ["check"]);
  assert.match(report, /mail\.password\.file: .*smtp\.password cannot be read/);
  assert.match(report, /APP_CREDENTIAL is not set/);

  await writeFile(gateway.path("smtp.password"), `\ufeff${mail.config.password}\r\n`);
  await gateway.start({ APP_CREDENTIAL: "Basic c2VydmljZQ==" });
  assert.equal(ok(await gateway.browser().get("/assets/a")).headers.authorization, "Basic c2VydmljZQ==");
  // This command's own environment lacks the variable, which only serving needs.
  const { email } = await addUser(gateway);
  await gateway.browser().api("request-password-reset", { email });
  assert.equal((await mail.next(email, /password/i)).user, "gateway");
});

test("SEC1, PKCS#1 and PKCS#8 keys serve, with a leading EC PARAMETERS block too", async (t) => {
  const gateway = await prepared(t);
  const kinds = [
    ["EC PRIVATE KEY", "ecparam -name prime256v1 -genkey -noout"],
    ["EC PARAMETERS", "ecparam -name secp384r1 -genkey"],
    ["RSA PRIVATE KEY", "genrsa -traditional 2048"],
    ["PRIVATE KEY", "genpkey -algorithm RSA"],
    ["PRIVATE KEY", "genpkey -algorithm ed25519"],
  ];
  for (const [label, command] of kinds) {
    const { stdout: key } = await run("openssl", command.split(" "));
    assert.ok(key.startsWith(`-----BEGIN ${label}-----`), command);
    await writeFile(gateway.path("own.key"), key.replaceAll("\n", "\r\n"));
    await gateway.configure({ tls: await selfSigned(gateway, "own", { hasKey: true }) });
    gateway.agent = new Agent({ ca: await readFile(gateway.path("own.pem")), family: 4 });
    await gateway.start();
    ok(await gateway.browser().get("/assets/a"), command);
    await gateway.stop();
  }
});

test("a key of another certificate, an encrypted key and swapped files are each named", async () => {
  const { key } = await selfSigned(folder, "other");
  await run("openssl", `pkey -in ${key} -aes256 -passout pass:test -out locked.key`.split(" "), { cwd: folder.dir });
  const withKey = (name) => withRoutes(ANY).replace("certs/privkey.pem", name);
  await assertProblems(withKey(key), /^5 error tls.key: the key belongs to another certificate/);
  await assertProblems(withKey("locked.key"), /^5 error .*is encrypted/);
  const swapped = withKey("other.pem").replace("certs/fullchain.pem", key);
  await assertProblems(swapped, /^4 error .*no readable certificate/, /^5 error .*no private key/);
});
