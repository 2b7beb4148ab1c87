// A gateway with several host names, all of which lead to this machine.

import { readFileSync } from "node:fs";
import { rm } from "node:fs/promises";
import { Agent } from "node:https";
import { Browser } from "./browser.js";
import { Gateway, startOrClose } from "./gateway.js";

export const NAVIGATE = { "sec-fetch-mode": "navigate", "sec-fetch-dest": "document", "sec-fetch-site": "none" };
export const HOST_COOKIE = "__Host-dalp.host_session";

/** Chromium's flags for reaching these hosts. */
export const RESOLVE_LOCALLY = ["--host-resolver-rules=MAP *.test 127.0.0.1", "--no-proxy-server"];

/**
 * As `startGateway`, at `publicHost` and with a certificate for `server.hosts`. `at(host)` on the
 * result is that host's origin. `prepare` may change the folder before the certificate is made.
 */
export async function startWithHosts(publicHost, config, prepare) {
  const gateway = await Gateway.create(config);
  gateway.at = (host) => `https://${host}:${gateway.port}`;
  gateway.url = gateway.at(publicHost);
  await gateway.configure({ server: { public_url: gateway.url } });
  await prepare?.(gateway);
  await rm(gateway.path("certs"), { recursive: true });
  await gateway.cli(["init"]);
  gateway.ca = readFileSync(gateway.caFile, "utf8");
  const lookup = (_name, { all }, done) => done(null, all ? [{ address: "127.0.0.1", family: 4 }] : "127.0.0.1", 4);
  gateway.agent = new Agent({ ca: gateway.ca, lookup, keepAlive: true, timeout: 30_000 });
  gateway.lookup = lookup;
  return startOrClose(gateway);
}

/** One person's cookie jars, one for each host. */
export class Traveller {
  #jars = new Map();

  /** With `user`, it is signed in on the public host. */
  constructor(gateway, user) {
    this.gateway = gateway;
    if (user) this.#jars.set(gateway.url, user.browser);
  }

  /** The client for a host, which takes bare paths. */
  on(host) {
    return this.#jar(this.gateway.at(host));
  }

  /** One navigation, without following its redirect. `next` is where that leads. */
  async hop(url, headers) {
    const answer = await this.#jar(new URL(url).origin).get(url, { ...NAVIGATE, ...headers });
    const location = answer.headers.get("location");
    return { ...answer, url, next: location && new URL(location, url).href };
  }

  /** Follows redirects, and returns the last answer. It stops short of an address that holds `stopAt`. */
  async open(url, stopAt) {
    for (let [next, hops] = [url, 0]; hops < 12; hops++) {
      const answer = await this.hop(next);
      if (!answer.next || (stopAt && new URL(answer.next).pathname.includes(stopAt))) return answer;
      next = answer.next;
    }
    throw new Error(`${url} redirects for ever`);
  }

  /** The client for a host, once it has been handed over there. */
  async enter(host) {
    await this.open(`${this.gateway.at(host)}/_gateway/hand-over/start?redirectTo=/auth/wallet.css`);
    return this.on(host);
  }

  #jar(origin) {
    if (!this.#jars.has(origin)) this.#jars.set(origin, new Browser({ ...this.gateway, url: origin }));
    return this.#jars.get(origin);
  }
}

/** The options with which `openSocket` reaches a host as one of its own pages would. */
export const fromPage = ({ gateway }) => ({ lookup: gateway.lookup, origin: gateway.url });
