import assert from "node:assert/strict";
import { request as send } from "node:https";
import { Readable } from "node:stream";

/** An HTTPS client with a cookie jar that trusts only the gateway's own CA, and follows no redirect. */
export class Browser {
  /** Cookie values by name. */
  cookies = new Map();

  /** `headers` go with every request. */
  constructor(gateway, headers = {}) {
    this.gateway = gateway;
    this.headers = headers;
  }

  /** As the standard `fetch`, and takes a bare path too. It can be handed to a client library. */
  fetch = async (input, init) => {
    const request = new Request(input instanceof Request ? input : new URL(input, this.gateway.url), init);
    const body = request.body ? Buffer.from(await request.arrayBuffer()) : undefined;
    const headers = {
      ...(this.cookies.size > 0 && { cookie: this.cookieHeader }),
      ...this.headers,
      ...Object.fromEntries(request.headers),
      ...(body && { "content-length": body.length }),
    };
    const options = { method: request.method, headers, signal: request.signal, agent: this.gateway.agent };
    const answer = await new Promise((resolve, reject) =>
      send(request.url, options, resolve).on("error", reject).end(body),
    );
    for (const line of answer.headers["set-cookie"] ?? []) this.#store(line);
    const fields = Object.entries(answer.headersDistinct).flatMap(([name, all]) => all.map((value) => [name, value]));
    const empty = request.method === "HEAD" || [204, 205, 304].includes(answer.statusCode);
    if (empty) answer.resume();
    return new Response(empty ? null : Readable.toWeb(answer), { status: answer.statusCode, headers: fields });
  };

  /** Sends `json` if given. Returns `{ status, headers, body }`, the body parsed when it is JSON. */
  async request(method, path, json, headers = {}) {
    const type = json === undefined ? {} : { "content-type": "application/json" };
    const response = await this.fetch(path, { method, headers: { ...type, ...headers }, body: JSON.stringify(json) });
    const text = await response.text();
    const isJson = text !== "" && response.headers.get("content-type")?.includes("json");
    return { status: response.status, headers: response.headers, body: isJson ? JSON.parse(text) : text };
  }

  get(path, headers) {
    return this.request("GET", path, undefined, headers);
  }

  post(path, json = {}, headers = {}) {
    return this.request("POST", path, json, headers);
  }

  /** Calls the account API, with POST if there is a body. */
  call(path, json, headers) {
    return this.request(json === undefined ? "GET" : "POST", `/api/auth/${path}`, json, headers);
  }

  /** As `call`, and returns the body of an answer that must be a success. */
  async api(path, json, headers) {
    return ok(await this.call(path, json, headers), path);
  }

  /** Another client that holds the same cookies, as a thief would. */
  copy() {
    const copy = new Browser(this.gateway, this.headers);
    copy.cookies = new Map(this.cookies);
    return copy;
  }

  get cookieHeader() {
    return Array.from(this.cookies, ([name, value]) => `${name}=${value}`).join("; ");
  }

  #store(line) {
    const [, name, value] = line.match(/^([^=]+)=([^;]*)/);
    if (/;\s*max-age=0\s*(;|$)/i.test(line)) this.cookies.delete(name);
    else this.cookies.set(name, value);
  }
}

/** The body of an answer that must be a 200. */
export function ok({ status, body }, what = "the call") {
  assert.equal(status, 200, `${what} answered ${status} ${JSON.stringify(body)}`);
  return body;
}
