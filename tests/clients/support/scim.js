// A provider's directory, which provisions by SCIM.

import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";

export const SCIM = "/api/auth/scim/v2";
export const schema = (name) => `urn:ietf:params:scim:schemas:core:2.0:${name}`;
export const tokenOf = (provider) => `the-scim-token-of-${provider}`;

/** Asserts the status of an answer and, of a refusal, its shape and `scimType`. Returns the body. */
export async function answers(answer, status, scimType) {
  const { status: actual, body } = await answer;
  assert.deepEqual([actual, body.scimType], [status, scimType], `answered ${actual} ${JSON.stringify(body)}`);
  if (status >= 400) {
    assert.deepEqual([body.schemas, body.status], [["urn:ietf:params:scim:api:messages:2.0:Error"], `${status}`]);
  }
  return body;
}

export class Directory {
  constructor(gateway, provider = "corp") {
    Object.assign(this, { gateway, token: tokenOf(provider) });
  }

  send(method, path, body) {
    const headers = { authorization: `Bearer ${this.token}`, "content-type": "application/scim+json" };
    return this.gateway.browser().request(method, `${SCIM}/${path}`, body, headers);
  }

  get(path, query = {}) {
    return answers(this.send("GET", `${path}?${new URLSearchParams(query)}`), 200);
  }

  /** The ids of the `Users` or `Groups` that match. */
  async find(kind, filter) {
    return (await this.get(kind, { filter })).Resources.map(({ id }) => id);
  }

  patch(path, ...Operations) {
    return this.send("PATCH", path, { schemas: ["urn:ietf:params:scim:api:messages:2.0:PatchOp"], Operations });
  }

  addUser(userName = `${randomUUID()}@bank.test`, more = {}) {
    return answers(this.send("POST", "Users", { schemas: [schema("User")], userName, ...more }), 201);
  }

  addGroup(displayName, people = [], more = {}) {
    const group = { schemas: [schema("Group")], displayName, members: values(people), ...more };
    return answers(this.send("POST", "Groups", group), 201);
  }

  setActive({ id }, value) {
    return answers(this.patch(`Users/${id}`, { op: "replace", path: "active", value }), 200);
  }

  remove({ id }) {
    return answers(this.send("DELETE", `Users/${id}`), 204);
  }

  /** `op` is `add`, `remove` or `replace`. */
  members(group, op, ...people) {
    return answers(this.patch(`Groups/${group.id}`, { op, path: "members", value: values(people) }), 204);
  }
}

const values = (people) => people.map(({ id }) => ({ value: id }));

/** A person's role in the organization `bank`, as the operator sees it. */
export const roleIn = async (gateway, { id }) => (await gateway.json(["user", "show", id])).organizations.bank;
