// Getting started: `init`, completions, and the Debian package with its demo.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { mkdir, readdir, readFile, rm, stat, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { binary, freePort, until } from "./support/index.js";
import { inCheckout, run, scratch } from "./support/operating.js";

test("init writes a config that passes check, with a private key, and overwrites nothing", async (t) => {
  const cwd = await scratch(t);
  const cli = (line, options) => run(binary, line.split(" "), { cwd, ...options });
  const read = (name) => readFile(join(cwd, name), "utf8");
  assert.match((await cli("check", { check: false })).stdout, /gateway\.toml.*cannot be read.*\n.*dalp-gateway init/);
  assert.equal((await cli("init --public-url http://dalp.example.com", { check: false })).code, 1);
  assert.deepEqual(await readdir(cwd), []);

  await cli("init --public-url https://dalp.example.com --upstream http://app.internal:8080");
  assert.deepEqual(JSON.parse((await cli("check --json")).stdout).problems, []);
  const files = async () => [await read("gateway.toml"), await read("certs/fullchain.pem")];
  const written = await files();
  assert.match(written[0], /"0\.0\.0\.0:443".*"https:\/\/dalp\.example\.com".*"http:\/\/app\.internal:8080"/s);
  assert.equal((await stat(join(cwd, "certs/privkey.pem"))).mode & 0o777, 0o600);

  for (const line of ["init", "init --public-url https://other.example"]) {
    assert.match((await cli(line, { check: false })).stderr, /exist/);
  }
  await rm(join(cwd, "certs/ca.pem"));
  await rm(join(cwd, "certs/privkey.pem"));
  assert.match((await cli("init", { check: false })).stderr, /fullchain\.pem/);
  assert.deepEqual([await files(), await readdir(join(cwd, "certs"))], [written, ["fullchain.pem"]]);

  await rm(join(cwd, "certs"), { recursive: true });
  await cli("init");
  await cli("check");
});

test("bash completes commands and options, and zsh and fish get a script", async (t) => {
  const script = join(await scratch(t), "completions");
  await writeFile(script, (await run(binary, ["completions", "bash"])).stdout);
  const complete = async (...words) => {
    const call = `source "$0"; COMP_WORDS=(dalp-gateway "$@"); COMP_CWORD=$#
      $(complete -p dalp-gateway | grep -oP '(?<=-F )\\S+') dalp-gateway "\${@: -1}" "\${COMP_WORDS[-2]}"
      echo "\${COMPREPLY[@]}"`;
    return (await run("bash", ["-c", call, script, ...words])).stdout.trim();
  };
  assert.equal(await complete("doc"), "doctor");
  assert.equal(await complete("rotate", "sig"), "signing-key");
  assert.equal(await complete("restore", "--rev"), "--revoke");
  for (const shell of ["zsh", "fish"]) assert.match((await run(binary, ["completions", shell])).stdout, /signing-key/);
});

test("make deb packages the binary, unit and config, and that binary's demo works outside the checkout", async (t) => {
  const folder = await scratch(t);
  const [root, cwd] = [join(folder, "root"), join(folder, "empty")];
  const make = ["--silent", "deb", `BINARY=${binary}`, `DEB_FOLDER=${folder}`];
  const made = await run("make", make, { cwd: inCheckout(""), env: { DPKG_DEB_COMPRESSOR_LEVEL: "1" } });
  const deb = made.stdout.trim().split("\n").pop();
  assert.match((await run("dpkg-deb", ["--field", deb, "Depends"])).stdout, /libc6/);
  await run("dpkg-deb", ["--extract", deb, root]);

  const unit = await readFile(join(root, "lib/systemd/system/dalp-gateway.service"), "utf8");
  const [, program, config] = unit.match(/^ExecStart=(\S+) run --config (\S+)$/m).map((path) => join(root, path));
  const manual = unit.match(/^Documentation=file:(.*)$/m)[1];
  for (const path of [manual, "usr/share/bash-completion/completions/dalp-gateway"]) {
    assert.ok(existsSync(join(root, path)), path);
  }
  await run(program, ["init", "--config", config]);
  assert.deepEqual(JSON.parse((await run(program, ["check", "--json", "--config", config])).stdout).problems, []);
  const state = (await readFile(config, "utf8")).match(/"\/var\/lib\/dalp-gateway\/[^"]+"/g);
  assert.equal(state.length, 3, "the store, the key file and the audit log are where the unit may write");

  await mkdir(cwd);
  const demo = spawn(program, ["demo", "--port", `${await freePort()}`], { cwd, env: { TMPDIR: cwd } });
  t.after(() => demo.kill("SIGKILL"));
  let printed = "";
  for (const stream of [demo.stdout, demo.stderr]) {
    stream.on("data", (chunk) => {
      printed += chunk;
    });
  }
  await until("the demo's welcome", () => printed.includes("commands take --config") || demo.exitCode !== null);
  const answers = [];
  for (const line of printed.match(/^curl .*/gm) ?? assert.fail(printed)) {
    answers.push(JSON.parse((await run("sh", ["-c", line], { cwd, env: { no_proxy: "localhost" } })).stdout));
  }
  const codes = answers.map(({ code }) => code);
  const ruled = ["RULE_DENIED", "APPROVAL_REQUIRED"];
  assert.deepEqual(codes, ["UNAUTHORIZED", undefined, "WALLET_VERIFICATION_REQUIRED", undefined, ...ruled]);
  assert.match(JSON.stringify(answers[1]), /EURD/);
  assert.equal(answers[3].approvedWith, "PINCODE");

  demo.kill("SIGINT");
  assert.deepEqual([(await once(demo, "close"))[0], await readdir(cwd)], [0, []]);
});
