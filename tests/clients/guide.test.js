// Runs the commands of docs/getting-started.md as they stand, but for their ports, and follows the docs' links.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { existsSync } from "node:fs";
import { readdir, readFile, writeFile } from "node:fs/promises";
import { Agent } from "node:https";
import { connect } from "node:net";
import { dirname, join, resolve } from "node:path";
import { test } from "node:test";
import { Browser, binary, enrol, freePort, newPassword, until } from "./support/index.js";
import { inCheckout, run, scratch } from "./support/operating.js";

const isListening = (port) =>
  new Promise((done) => {
    const socket = connect(port, "127.0.0.1", () => done(Boolean(socket.destroy()))).on("error", () => done(false));
  });

/** A printed line as the guide shows it: `…` stands for anything, and columns may be wider. */
function shown(line) {
  const parts = line.split("…").map((part) =>
    part
      .trim()
      .replace(/[^\w\s]/g, "\\$&")
      .replace(/ +/g, " +"),
  );
  return new RegExp(parts.join(".*"));
}

test("the commands of docs/getting-started.md lead from init to a signed write", async (t) => {
  const cwd = await scratch(t);
  const ports = {};
  for (const usual of [8443, 3000, 3001, 9464]) ports[usual] = await freePort();
  const moved = (text) => text.replace(/\b(8443|3000|3001|9464)\b/g, (usual) => ports[usual]);
  const page = moved(await readFile(inCheckout("docs/getting-started.md"), "utf8"));
  const blocks = Array.from(page.matchAll(/^```(\w+)\n(.*?)^```/gms), ([, language, text]) => ({ language, text }));
  const take = (language) =>
    blocks[0]?.language === language ? blocks.shift().text : assert.fail(`no ${language} block`);
  const env = {
    PATH: `${dirname(binary)}:${process.env.PATH}`,
    no_proxy: "localhost",
    PASSWORD: newPassword(),
    PIN: "482916",
  };

  const step = async (input) => {
    const { stdout, stderr } = await run("bash", ["-e", "-o", "pipefail", "-c", take("sh")], { cwd, env, input });
    assert.doesNotMatch(stderr, /warning/);
    if (blocks[0]?.language === "text")
      for (const line of take("text").trim().split("\n")) assert.match(stdout, shown(line));
    return stdout;
  };
  const serve = async (port) => {
    const child = spawn("bash", ["-c", take("sh")], {
      cwd,
      env: { ...process.env, ...env },
      detached: true,
      stdio: "ignore",
    });
    t.after(() => child.exitCode === null && process.kill(-child.pid, "SIGKILL"));
    await until(`port ${port}`, () => child.exitCode !== null || isListening(port));
    assert.equal(child.exitCode, null);
  };

  await step();
  const config = await readFile(join(cwd, "gateway.toml"), "utf8");
  assert.ok(config.includes(take("toml")), "the route is the one that init writes");
  await writeFile(join(cwd, "gateway.toml"), moved(`${config}\n[metrics]\nlisten = "127.0.0.1:9464"\n`));
  await step(`${env.PASSWORD}\n`);
  await serve(ports[3001]);
  await serve(ports[8443]);

  // What the two people do on the pages, by the calls that the pages make.
  const agent = new Agent({ ca: await readFile(join(cwd, "certs/ca.pem")), family: 4 });
  const site = { url: `https://localhost:${ports[8443]}`, agent, browser: () => new Browser(site) };
  const anna = await enrol(site, { email: "anna@example.com", password: env.PASSWORD });
  assert.equal((await anna.browser.get("/auth/wallet-setup")).status, 200);
  await anna.browser.api("wallet/pincode/enable", { pincode: env.PIN });

  const invitationId = new URL((await step()).trim()).searchParams.get("id");
  const ben = { email: "ben@example.com", password: newPassword(), name: "Ben" };
  await site.browser().api("sign-up/email", { ...ben, invitationId });
  await (await enrol(site, ben)).browser.api("organization/accept-invitation", { invitationId });
  await step();

  env.CODE = await anna.totp.next();
  while (blocks.length > 0) await step();
});

test("every link in the docs leads to a file and a heading, and the index has every page", async () => {
  const pages = (await readdir(inCheckout("docs"))).filter((name) => name.endsWith(".md"));
  const prose = async (file) => (await readFile(file, "utf8")).replace(/^```.*?^```/gms, "");
  const anchor = (heading) =>
    heading
      .toLowerCase()
      .replace(/[^\p{L}\p{N}_ -]/gu, "")
      .replaceAll(" ", "-");
  const broken = [];
  for (const name of ["README.md", ...pages.map((page) => `docs/${page}`)]) {
    const file = inCheckout(name);
    for (const [link, path, part] of (await prose(file)).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)/g)) {
      const target = path ? resolve(dirname(file), path) : file;
      const headings = async () => Array.from((await prose(target)).matchAll(/^#+ (.*)/gm), ([, text]) => anchor(text));
      if (!existsSync(target) || (part && !(await headings()).includes(part))) broken.push(`${name}: ${link}`);
    }
  }
  assert.deepEqual(broken, []);
  const index = await prose(inCheckout("docs/README.md"));
  assert.deepEqual(
    pages.filter((page) => page !== "README.md" && !index.includes(`](${page})`)),
    [],
  );
});
