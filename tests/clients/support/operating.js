// What an operator does around a gateway: running tools, reading metrics, reloading.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { fileURLToPath } from "node:url";
import { pin } from "./accounts.js";
import { Gateway } from "./gateway.js";
import { until } from "./net.js";
import { Totp } from "./totp.js";

export const inCheckout = (name) => fileURLToPath(new URL(`../../../${name}`, import.meta.url));

/** Runs a program and returns `{ code, stdout, stderr }`. A failure throws, unless `check` is false. */
export async function run(program, args, { input = "", env = {}, cwd, check = true } = {}) {
  const child = spawn(program, args, { cwd, env: { ...process.env, ...env } });
  child.stdin.on("error", () => {}).end(input);
  const [stdout, stderr, [code]] = await Promise.all([text(child.stdout), text(child.stderr), once(child, "close")]);
  if (check) assert.equal(code, 0, `${program} ${args.join(" ")}:\n${stdout}${stderr}`);
  return { code, stdout, stderr };
}

/** A folder that goes when the test `t` ends. */
export async function scratch(t) {
  const folder = await mkdtemp(join(tmpdir(), "dalp-"));
  t.after(() => rm(folder, { recursive: true, force: true }));
  return folder;
}

/** A gateway that has not started, and goes when the test `t` ends. */
export async function prepared(t, config) {
  const gateway = await Gateway.create(config);
  t.after(() => gateway.close());
  return gateway;
}

export async function started(t, config) {
  const gateway = await prepared(t, config);
  await gateway.start();
  return gateway;
}

/** Runs a command that must exit with 1, and returns all that it printed. */
export async function fails(gateway, args, options) {
  const { code, stdout, stderr } = await gateway.cli(args, { ...options, check: false });
  assert.equal(code, 1, stdout + stderr);
  return stdout + stderr;
}

/** The value of one series, named without the `dalp_gateway_` prefix. */
export async function metric(gateway, series) {
  const line = (await gateway.metrics()).split("\n").find((each) => each.startsWith(`dalp_gateway_${series} `));
  return line && Number(line.split(" ").pop());
}

/** Makes a change, and waits until the gateway has counted a reload with that result. */
export async function reloaded(gateway, change, result = "ok") {
  const count = () => metric(gateway, `reloads_total{result="${result}"}`);
  const before = await count();
  await change();
  await until(`a reload that is ${result}`, async () => (await count()) > before);
}

export const logged = (gateway, pattern) => until(`${pattern} in the log`, () => pattern.test(gateway.log));

/** Writes a self-signed `NAME.pem` for `NAME.key`, which is made too unless `hasKey`. */
export async function selfSigned(gateway, name, { days = 90, hasKey = false } = {}) {
  const key = hasKey ? `-key ${name}.key` : `-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout ${name}.key`;
  const subject = `-subj /CN=${name} -addext subjectAltName=DNS:localhost`;
  await run("openssl", `req -x509 ${key} ${subject} -days ${days} -out ${name}.pem`.split(" "), { cwd: gateway.dir });
  return { cert: `${name}.pem`, key: `${name}.key` };
}

export async function addWalletTotp({ browser, pin: pincode }) {
  const totp = new Totp((await browser.api("wallet/two-factor/enable", {}, pin(pincode))).totpURI);
  await browser.api("wallet/two-factor/verify-totp", { code: await totp.next() });
  return totp;
}

export async function addRecoveryCodes({ browser, pin: pincode }) {
  const { secretCodes } = await browser.api("wallet/secret-codes/generate", {}, pin(pincode));
  await browser.api("wallet/secret-codes/confirm", { stored: true });
  return secretCodes;
}

/** A new key of `user`, with a `client` that sends it. */
export async function newKey(gateway, user, flags = ["--permission", "token:read,write"]) {
  const key = await gateway.json(["key", "create", "--user", user.email, ...flags]);
  return { ...key, client: gateway.browser({ "x-api-key": key.key }) };
}
