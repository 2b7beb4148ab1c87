// Keeps the operator's pages true: every key, every metric, and the signer's snippets.

import assert from "node:assert/strict";
import { readFile, symlink, writeFile } from "node:fs/promises";
import { after, before, test } from "node:test";
import { newOwner, ok, pin, startGateway } from "./support/index.js";
import { inCheckout, prepared, run } from "./support/operating.js";
import { toToml } from "./support/toml.js";

let gateway;

before(async () => {
  gateway = await startGateway({ rules: [{ name: "pace", count_over: { count: 1000, per: "1h" }, effect: "deny" }] });
});
after(() => gateway.close());

const page = (name) => readFile(inCheckout(`docs/${name}.md`), "utf8");
const firstColumn = (text) => Array.from(text.matchAll(/^\| `(\w+)` \|/gm), ([, name]) => name).sort();

test("docs/configuration.md lists exactly the keys that the loader takes", async (t) => {
  const folder = await prepared(t);
  // The loader answers a key that resembles nothing with all the keys of that table.
  const unknown = { 0: 0 };
  const known = async (config, table) => {
    await writeFile(folder.configFile, toToml(config));
    const { problems } = await folder.json(["check"], { check: false });
    const { suggestion } = problems.find(({ message }) => message === `${table}0: unknown key`);
    return suggestion.replace("use one of: ", "").split(", ").sort();
  };
  const sections = (await page("configuration")).split(/^## /m);
  const documented = new Map(sections.map((text) => [text.match(/^`\[+(\w+)/)?.[1], firstColumn(text)]));
  documented.delete(undefined);
  assert.deepEqual([...documented.keys()].sort(), await known(unknown, ""));

  // The keys of these are the operator's own names.
  for (const name of ["roles", "facts", "lists"]) documented.delete(name);
  for (const [name, keys] of documented) {
    const isNamed = ["upstreams", "sso"].includes(name);
    const table = isNamed ? { app: unknown } : ["routes", "rules", "webhooks"].includes(name) ? [unknown] : unknown;
    assert.deepEqual(keys, await known({ [name]: table }, isNamed ? `${name}.app.` : `${name}.`), name);
  }
});

test("docs/security.md names tests that exist, and docs/checks.md the refusals that the proxy gives", async () => {
  const guarantees = (await page("security")).split(/^## /m).find((text) => text.startsWith("Guarantees"));
  const names = Array.from(guarantees.matchAll(/`([^`]+)`/g), ([, name]) => name);
  const search = ["-rhE", "--include=*.rs", "--include=*.test.js", "--exclude-dir=node_modules", "fn |test\\("];
  const { stdout: tests } = await run("grep", [...search, inCheckout("tests")]);
  assert.ok(names.length > 20);
  assert.deepEqual(
    names.filter((name) => !tests.includes(`fn ${name}(`) && !tests.includes(`test("${name}`)),
    [],
  );

  const [source, checks] = [await readFile(inCheckout("src/model/refusal.rs"), "utf8"), await page("checks")];
  const codes = Array.from(source.split("// Accounts.")[0].matchAll(/ \d{3} "(\w+)"/g), ([, code]) => code);
  assert.ok(codes.length > 20);
  assert.deepEqual(
    codes.filter((code) => !checks.includes(`\`${code}\``)),
    [],
  );
});

test("docs/operations.md lists exactly the gateway's metrics", async () => {
  const served = (await gateway.metrics()).matchAll(/^# TYPE dalp_gateway_(\w+)/gm);
  const section = (await page("operations")).split(/^## /m).find((text) => text.startsWith("Metrics"));
  assert.deepEqual(firstColumn(section), Array.from(served, ([, name]) => name).sort());
});

/** Each reads requests as JSON, and prints who approved each, or `refused`. */
const drivers = {
  js: `
import { readFileSync } from "node:fs";
for (const { method, url, token, body } of JSON.parse(readFileSync(0))) {
  console.log(await approval(token, method, url, Buffer.from(body)).then(({ sub }) => sub, () => "refused"));
}`,
  python: `
import json, sys
for each in json.load(sys.stdin.buffer):
    try: print(approval(each["token"], each["method"], each["url"], each["body"].encode())["sub"])
    except (jwt.PyJWTError, PermissionError): print("refused")`,
};

async function interpreter(language) {
  if (language === "js") return process.execPath;
  // Debian's PyJWT is not visible to a Python from pyenv or a virtual environment.
  const { code } = await run("python3", ["-c", "import jwt, cryptography"], { check: false });
  return code === 0 ? "python3" : "/usr/bin/python3";
}

for (const [language, driver] of Object.entries(drivers)) {
  test(`the ${language} snippet in docs/integrating.md accepts a real proof once, and only for its request`, async () => {
    const owner = await newOwner(gateway);
    const sent = async (answer) => {
      const { method, url, headers, body } = ok(await answer);
      return { method, url, body, token: headers["x-gateway-token"] };
    };
    const json = { to: "Дима", walletVerification: { secretVerificationCode: owner.pin } };
    const real = await sent(owner.browser.post("/api/v2/tokens/1/mints?memo=a%20b", json));
    const forApp = await sent(owner.browser.post("/api/v2/tokens/1", {}, pin(owner.pin)));
    const forged = [
      { ...real, body: real.body.replace("Дима", "Eve") },
      { ...real, url: "/api/v2/tokens/2/mints?memo=a%20b" },
      { ...real, method: "PUT" },
      { ...real, token: real.token.replace(/[^.]+$/, forApp.token.split(".")[2]) },
      forApp,
      await sent(owner.browser.get("/page")),
    ];

    const snippet = (await page("integrating")).split(`\`\`\`${language}\n`)[1].split("```")[0];
    const file = gateway.path(language === "js" ? "signer.mjs" : "signer.py");
    await writeFile(file, snippet.replace("https://dalp.example.com", gateway.url) + driver);
    if (language === "js") await symlink(inCheckout("tests/clients/node_modules"), gateway.path("node_modules"));
    const env = { NODE_EXTRA_CA_CERTS: gateway.caFile, SSL_CERT_FILE: gateway.caFile, no_proxy: "localhost" };
    const input = JSON.stringify([...forged, real, real]);
    const { stdout } = await run(await interpreter(language), [file], { input, env });
    assert.deepEqual(stdout.trim().split("\n"), [...forged.map(() => "refused"), owner.id, "refused"]);
  });
}
