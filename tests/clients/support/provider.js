// An OpenID Connect provider that a test controls. It is as strict with its client as a real one.

import assert from "node:assert/strict";
import { createHash, createHmac, generateKeyPairSync, randomUUID, sign } from "node:crypto";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer } from "node:https";
import { text } from "node:stream/consumers";

const SECRET = "s3cret with+signs/:%~";
const encode = (value) => Buffer.from(JSON.stringify(value)).toString("base64url");
export const seconds = () => Math.floor(Date.now() / 1000);

/** The claims of someone whom the provider has not seen yet. They signed in with a second factor. */
export function newPerson(claims = {}) {
  const sub = randomUUID();
  const email = `${sub.slice(0, 8)}@bank.test`;
  return { sub, email, email_verified: true, name: "Test Person", groups: [], amr: ["pwd", "mfa"], ...claims };
}

/** A key for `alg`, which a provider signs with once it is first in its `keys`. */
export function newKey(alg = "ES256") {
  const [type, options] = { ES256: ["ec", { namedCurve: "P-256" }], RS256: ["rsa", { modulusLength: 2048 }] }[alg];
  return { alg, kid: randomUUID(), ...generateKeyPairSync(type, options) };
}

/** A server on a free port with the gateway's own certificate, so that the same clients reach it. */
export async function serveBeside(gateway) {
  const [cert, key] = await Promise.all(
    ["fullchain", "privkey"].map((it) => readFile(gateway.path(`certs/${it}.pem`))),
  );
  const server = createServer({ cert, key }).listen(0, "127.0.0.1");
  await once(server, "listening");
  const close = () => {
    server.close();
    server.closeAllConnections();
  };
  return { server, origin: `https://localhost:${server.address().port}`, close };
}

/** `name` is the one in `[sso.NAME]`, and `path` follows the origin in its issuer. */
export async function startProvider(gateway, { name = "corp", path = "" } = {}) {
  return new Provider(gateway, name, path, await serveBeside(gateway));
}

class Provider {
  keys = [newKey()];
  /** Merged into the discovery document. */
  discovery = {};
  /** The path of each request that the gateway has made. */
  seen = [];
  /** Whether it drops every connection. */
  down = false;
  /** The claims of whoever comes in a real browser, and is sent straight back. */
  visitor;
  #grants = new Map();

  constructor(gateway, name, path, { server, origin, close }) {
    Object.assign(this, { name, close, issuer: origin + path, caFile: gateway.caFile });
    server.on("request", async (request, response) => {
      if (this.down) return request.socket.destroy();
      const at = request.url.slice(path.length);
      if (at.startsWith("/authorize?")) {
        return response.writeHead(302, { location: this.authorize(origin + request.url, this.visitor) }).end();
      }
      this.seen.push(at);
      const [status, body] = this.#answer(at, request.headers, new URLSearchParams(await text(request)));
      response.writeHead(status, { "content-type": "application/json" }).end(JSON.stringify(body));
    });
  }

  /** Its table in gateway.toml. */
  settings(changes) {
    const client = { issuer: this.issuer, client_id: "gateway", client_secret: SECRET, ca: this.caFile };
    return { ...client, organization: "bank", domains: ["bank.test"], roles: { "*": "member" }, ...changes };
  }

  /** A whole sign-in. Returns the callback's answer, which is a 302 if it worked. */
  async signIn(browser, claims, twists) {
    const { url } = await browser.api("sign-in/sso", { providerId: this.name, callbackURL: "/done" });
    return browser.get(this.authorize(url, claims, twists));
  }

  /** A browser in which this person has signed in. */
  async admit(gateway, claims, twists) {
    const browser = gateway.browser();
    const { status, body } = await this.signIn(browser, claims, twists);
    assert.equal(status, 302, JSON.stringify(body));
    return browser;
  }

  /**
   * Plays the person's visit to `url`, and returns the address that they are sent back to. `claims`
   * go over the ID token's own. The twists are `userinfo` (claims or a status), and `header` and `key`.
   */
  authorize(url, claims, twists = {}) {
    const asked = Object.fromEntries(new URL(url).searchParams);
    assert.deepEqual([asked.response_type, asked.code_challenge_method], ["code", "S256"]);
    const code = randomUUID();
    this.#grants.set(code, { asked, claims, twists });
    return `${asked.redirect_uri}?${new URLSearchParams({ code, state: asked.state, iss: this.issuer })}`;
  }

  /** Posts a logout token with these claims, or the very token given. */
  async logOut(gateway, claims) {
    const body = new URLSearchParams({ logout_token: typeof claims === "string" ? claims : this.logoutToken(claims) });
    const path = `/api/auth/sso/backchannel-logout/${this.name}`;
    const response = await gateway.browser().fetch(path, { method: "POST", body });
    return { status: response.status, body: await response.json() };
  }

  logoutToken(claims, twists) {
    const events = { "http://schemas.openid.net/event/backchannel-logout": {} };
    return this.token({ events, jti: randomUUID(), ...claims }, twists);
  }

  token(claims, { key = this.keys[0], header } = {}) {
    const head = { alg: key.alg, kid: key.kid, ...header };
    const body = { iss: this.issuer, aud: "gateway", iat: seconds(), exp: seconds() + 300, ...claims };
    const message = `${encode(head)}.${encode(body)}`;
    if (head.alg === "none") return `${message}.`;
    if (head.alg === "HS256") return `${message}.${createHmac("sha256", SECRET).update(message).digest("base64url")}`;
    const signature = sign("sha256", Buffer.from(message), { key: key.privateKey, dsaEncoding: "ieee-p1363" });
    return `${message}.${signature.toString("base64url")}`;
  }

  #answer(path, headers, form) {
    if (path === "/token") return this.#redeem(headers, form);
    if (path === "/keys") {
      const keys = this.keys.map(({ publicKey, kid, alg }) => ({ ...publicKey.export({ format: "jwk" }), kid, alg }));
      return [200, { keys: [{ kty: "unheard-of" }, ...keys] }];
    }
    if (path === "/userinfo") {
      const { claims, twists } = this.#grants.get(headers.authorization.replace("Bearer ", ""));
      return typeof twists.userinfo === "number"
        ? [twists.userinfo, {}]
        : [200, { sub: claims.sub, ...twists.userinfo }];
    }
    if (path !== "/.well-known/openid-configuration") return [404, {}];
    const { issuer } = this;
    const document = {
      issuer,
      authorization_endpoint: `${issuer}/authorize`,
      token_endpoint: `${issuer}/token`,
      userinfo_endpoint: `${issuer}/userinfo`,
      jwks_uri: `${issuer}/keys`,
      id_token_signing_alg_values_supported: ["ES256", "RS256", "HS256", "none"],
      authorization_response_iss_parameter_supported: true,
    };
    return [200, { ...document, ...this.discovery }];
  }

  #redeem({ authorization = "" }, form) {
    const inBody = this.discovery.token_endpoint_auth_methods_supported?.includes("client_secret_post");
    const client = inBody
      ? [form.get("client_id"), form.get("client_secret")]
      : atob(authorization.replace("Basic ", "")).split(":").map(decodeURIComponent);
    if (client.join() !== `gateway,${SECRET}`) return [401, { error: "invalid_client" }];
    const grant = this.#grants.get(form.get("code"));
    const challenge = createHash("sha256").update(form.get("code_verifier")).digest("base64url");
    const fits = grant?.asked.code_challenge === challenge && grant.asked.redirect_uri === form.get("redirect_uri");
    if (!fits || grant.spent) return [400, { error: "invalid_grant" }];
    grant.spent = true;
    const idToken = this.token({ nonce: grant.asked.nonce, auth_time: seconds(), ...grant.claims }, grant.twists);
    return [200, { token_type: "Bearer", access_token: form.get("code"), id_token: idToken }];
  }
}
