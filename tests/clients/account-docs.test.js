// Keeps the endpoint table in docs/account-api.md true. `npm run docs` rewrites it.

import assert from "node:assert/strict";
import { readFile, writeFile } from "node:fs/promises";
import { test } from "node:test";
import { endpoints, startGateway } from "./support/index.js";

const PAGE = new URL("../../docs/account-api.md", import.meta.url);

/** The fields in short: required ones first, and none that the access column implies. */
function takes({ fields, path }) {
  const isListOption = ({ name }) => /^(sort|filter)[A-Z]/.test(name);
  const isImplied = ({ name }) => name === "walletVerification" || (name === "password" && path.startsWith("wallet/"));
  const names = fields
    .filter((field) => !isListOption(field) && !isImplied(field))
    .sort((a, b) => b.required - a.required)
    .map(({ name, required }) => (required ? name : `${name}?`));
  const parts = [names.length > 0 && `\`${names.join(" ")}\``, fields.some(isListOption) && "list options"];
  return parts.filter(Boolean).join(", ");
}

function row(endpoint) {
  const needs = [
    endpoint["x-access"],
    endpoint["x-fresh-session"] && "fresh",
    endpoint["x-wallet-verification"] && "wallet",
  ];
  const call = `${endpoint.method} \`${endpoint.path}\``;
  return `| ${[call, takes(endpoint), needs.filter(Boolean).join(", "), endpoint.summary].join(" | ")} |\n`;
}

test("docs/account-api.md lists every served endpoint with its fields and access", async (t) => {
  const gateway = await startGateway();
  t.after(() => gateway.close());
  const all = await endpoints(gateway);
  const inGroup = ({ path }) => /^(admin|api-key|organization|passkey|two-factor|wallet)\//.test(path);
  const rows = [...all.filter((endpoint) => !inGroup(endpoint)), ...all.filter(inGroup)].map(row);
  const [head, , tail] = (await readFile(PAGE, "utf8")).split(/<!-- \/?endpoints -->/);
  const table = `| Call | Fields | Access | Does |\n|---|---|---|---|\n${rows.join("")}`;
  const expected = `${head}<!-- endpoints -->\n\n${table}\n<!-- /endpoints -->${tail}`;
  if (process.env.REWRITE_DOCS) await writeFile(PAGE, expected);
  assert.ok((await readFile(PAGE, "utf8")) === expected, "the page is out of date; run `npm run docs`");
});
