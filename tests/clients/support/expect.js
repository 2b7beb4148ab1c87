import assert from "node:assert/strict";

/** Asserts a refusal's status and code, and returns its body. */
export async function refused(answer, status, code) {
  const { status: actual, body } = await answer;
  assert.deepEqual([actual, body?.code], [status, code], `answered ${actual} ${JSON.stringify(body)}`);
  return body;
}

/** Every operation of the served OpenAPI description, with its `path` under /api/auth/, `method` and `fields`. */
export async function endpoints(gateway) {
  const { paths } = await gateway.browser().api("open-api/generate-schema");
  return Object.entries(paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, operation]) => ({
      ...operation,
      path: path.slice(1),
      method: method.toUpperCase(),
      fields: fields(operation),
      isForm: Boolean(operation.requestBody?.content["application/x-www-form-urlencoded"]),
    })),
  );
}

function fields({ parameters, requestBody }) {
  if (!requestBody) return parameters.filter((parameter) => parameter.in === "query");
  const { properties = {}, required = [] } = Object.values(requestBody.content)[0].schema;
  return Object.entries(properties).map(([name, schema]) => ({ name, schema, required: required.includes(name) }));
}
