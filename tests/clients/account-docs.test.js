// Keeps docs/openapi.json and the endpoint table true. `npm run docs` rewrites both.

import assert from "node:assert/strict";
import { readFile, writeFile } from "node:fs/promises";
import { after, before, test } from "node:test";
import { endpoints, startGateway } from "./support/index.js";

let gateway;

before(async () => {
  gateway = await startGateway();
});
after(() => gateway.close());

const document = (name) => new URL(`../../docs/${name}`, import.meta.url);

async function assertHolds(name, expected) {
  if (process.env.REWRITE_DOCS) await writeFile(document(name), expected);
  assert.ok((await readFile(document(name), "utf8")) === expected, `docs/${name} is out of date; run \`npm run docs\``);
}

function row(endpoint) {
  const needs = [
    endpoint["x-access"],
    endpoint["x-fresh-session"] && "fresh",
    endpoint["x-wallet-verification"] && "wallet",
  ];
  return `| ${endpoint.method} \`${endpoint.path}\` | ${needs.filter(Boolean).join(", ")} | ${endpoint.summary} |\n`;
}

test("docs/openapi.json is the description that the gateway serves", async () => {
  await assertHolds(
    "openapi.json",
    `${JSON.stringify(await gateway.browser().api("open-api/generate-schema"), null, 2)}\n`,
  );
});

test("docs/account-api.md lists every endpoint with its access", async () => {
  const all = await endpoints(gateway);
  const inGroup = ({ path }) => /^(admin|api-key|organization|passkey|two-factor|wallet)\//.test(path);
  const rows = [...all.filter((endpoint) => !inGroup(endpoint)), ...all.filter(inGroup)].map(row);
  const page = await readFile(document("account-api.md"), "utf8");
  const [head, , tail] = page.split(/<!-- \/?endpoints -->/);
  const table = `| Call | Access | Does |\n|---|---|---|\n${rows.join("")}`;
  await assertHolds("account-api.md", `${head}<!-- endpoints -->\n\n${table}\n<!-- /endpoints -->${tail}`);
});
