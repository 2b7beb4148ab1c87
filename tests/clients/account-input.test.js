// Bad input on every endpoint. The fields come from the OpenAPI description, so new ones are tried too.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { accessTable } from "./accounts/access-table.js";
import { furnishedOwner, send } from "./accounts/world.js";
import { endpoints, refused, startGateway } from "./support/index.js";

const SAMPLES = { string: "text", integer: 7, number: 1.5, boolean: true, array: [7, 7], object: { a: 7 }, null: null };
const ODD_TEXT = ["", " ", "\u0000", "a\r\nb: c", "../%2e/\\", "\u202e😀İß", "x".repeat(20_000)];
const ENDS_SESSION = ["sign-out", "revoke-sessions"];

let gateway;
let owner;
let all;
let posts;

before(async () => {
  gateway = await startGateway({ session: { fresh_for: "1h" }, accounts: { address_attempts: 100_000 } });
  owner = await furnishedOwner(gateway, { admin: true });
  const table = accessTable(owner.inputs);
  all = (await endpoints(gateway)).map((endpoint) => ({
    ...endpoint,
    input: table[endpoint.path][1] ?? {},
  }));
  posts = all.filter(({ method }) => method === "POST");
});
after(() => gateway.close());

/** The JSON types that a schema takes. One that names none is free-form, which here means an object. */
function types(schema) {
  const choices = schema.anyOf ?? schema.oneOf;
  return choices?.flatMap(types) ?? [schema.type ?? ["object", "null"]].flat();
}

/** Sends each `[endpoint, field, input]`, and lists those not answered by a 400 that names the field. */
async function unnamed(cases) {
  assert.ok(cases.length > 10);
  const faults = [];
  for (const [endpoint, field, input] of cases) {
    const { status, body } = await send(owner.browser, endpoint, input);
    if (status !== 400 || !body.message.includes(field) || !body.data.field?.startsWith(field)) {
      faults.push(`${endpoint.path} ${field}=${JSON.stringify(input[field])}: ${status} ${JSON.stringify(body)}`);
    }
  }
  return faults;
}

test("a missing field is named", async () => {
  const cases = all.flatMap((endpoint) =>
    endpoint.fields
      .filter(({ required }) => required)
      .map(({ name }) => {
        const { [name]: _, ...rest } = endpoint.input;
        return [endpoint, name, rest];
      }),
  );
  assert.deepEqual(await unnamed(cases), []);
});

test("a body field of a wrong type is named", async () => {
  const cases = posts
    .filter(({ isForm }) => !isForm)
    .flatMap((endpoint) =>
      endpoint.fields.flatMap(({ name, schema, required }) =>
        Object.entries(SAMPLES)
          .filter(([type]) => !types(schema).includes(type) && (required || type !== "null"))
          .map(([, value]) => [endpoint, name, { ...endpoint.input, [name]: value }]),
      ),
    );
  assert.deepEqual(await unnamed(cases), []);
});

test("a number out of range, or an unknown choice, is named", async () => {
  const wrong = ({ name, schema }) => {
    if (types(schema).includes("integer")) return [-1, 1e30, "many"];
    return (JSON.stringify(schema).includes('"enum"') && name !== "walletVerification" && name !== "permissions") ||
      /^(sort|filter(Field|Operator))/.test(name)
      ? ["unknown"]
      : [];
  };
  const cases = all.flatMap((endpoint) =>
    endpoint.fields.flatMap((field) =>
      wrong(field).map((value) => [endpoint, field.name, { ...endpoint.input, [field.name]: value }]),
    ),
  );
  assert.deepEqual(await unnamed(cases), []);
});

test("a misspelt field of a key is named, not ignored", async () => {
  const { keyId } = owner.ids;
  for (const [path, field, input] of [
    ["api-key/create", "permission", { permission: { token: ["read"] } }],
    ["api-key/update", "Enabled", { keyId, Enabled: false }],
    ["api-key/rotate", "overlapSeconds", { keyId, overlapSeconds: 3600 }],
  ]) {
    assert.equal((await refused(owner.browser.call(path, input), 400, "VALIDATION_ERROR")).data.field, field);
  }
});

test("a body may have a byte-order mark, CRLF, a whole number with a point, and decomposed letters", async () => {
  const post = async (path, body) => (await owner.browser.fetch(`/api/auth/${path}`, { method: "POST", body })).json();
  const key = await post(
    "api-key/create",
    '\ufeff{\r\n"expiresIn": 86400.0,\r\n"permissions": {"token": ["read"]}}\r\n',
  );
  assert.equal(Date.parse(key.expiresAt) - Date.parse(key.createdAt), 86_400_000);

  const typed = " Zürich ".normalize("NFD");
  const { id, name, slug } = await owner.browser.api("organization/update", { data: { name: typed, slug: typed } });
  assert.deepEqual([name, slug], ["Zürich", "zürich"]);
  assert.equal((await owner.browser.api("organization/set-active", { organizationSlug: typed })).id, id);
  assert.equal((await gateway.json(["org", "members", typed]))[0].email, owner.email);
});

test("a body that is too large, or is no JSON object, is refused on every endpoint", async () => {
  const large = { name: "x".repeat(64 << 10) };
  for (const { path } of posts) {
    assert.equal((await refused(owner.browser.call(path, large), 413, "PAYLOAD_TOO_LARGE")).data.limit, 64 << 10);
    for (const body of ["[]", "null", '{"a":', '{"a":1,"a":2}', "a=1", Buffer.from([0x7b, 0xff]), "[".repeat(9000)]) {
      const response = await owner.browser.fetch(`/api/auth/${path}`, { method: "POST", body });
      const { code } = await response.json();
      assert.ok(
        response.status === 400 && ["INVALID_JSON", "VALIDATION_ERROR"].includes(code),
        `${path} ${body}: ${code}`,
      );
    }
  }
});

test("metadata that could not be read back is refused, and so is an address with an invisible letter", async () => {
  const metadata = { "$serde_json::private::RawValue": `{"a":${"[".repeat(126)}${"]".repeat(126)}}` };
  const key = { permissions: { token: ["read"] }, metadata };
  await refused(owner.browser.call("api-key/create", key), 400, "INVALID_JSON");
  const invitation = { email: "ceo\u3164@bank.test", role: "member" };
  await refused(owner.browser.call("organization/invite-member", invitation), 400, "VALIDATION_ERROR");
});

test("the wrong method and an unknown path are refused", async () => {
  for (const endpoint of all) {
    const method = endpoint.method === "GET" ? "POST" : "GET";
    await refused(
      send(owner.browser, { method, path: endpoint.path.replace(/{\w+}/, "x") }),
      405,
      "METHOD_NOT_ALLOWED",
    );
  }
  await refused(owner.browser.call("admin/impersonate-user", { userId: owner.id }), 404, "NOT_FOUND");
});

test("a write from another site is refused on every endpoint", async () => {
  for (const { path, input } of posts) {
    await refused(owner.browser.call(path, input, { origin: "https://elsewhere.test" }), 403, "INVALID_ORIGIN");
  }
});

test("no text in any field causes a fault", async () => {
  const faults = [];
  for (const endpoint of all.filter(({ path }) => !ENDS_SESSION.includes(path))) {
    for (const { name } of endpoint.fields.filter(({ schema }) => types(schema).includes("string"))) {
      for (const text of ODD_TEXT) {
        const { status, body } = await send(owner.browser, endpoint, { ...endpoint.input, [name]: text });
        if (status >= 500 || body?.code === "UNAUTHORIZED") faults.push(`${endpoint.path} ${name}: ${status}`);
      }
    }
  }
  assert.deepEqual(faults, []);
  assert.doesNotMatch(gateway.log, /panicked/);
});
