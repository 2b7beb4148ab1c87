// The gateway beside other proxies: throughput, latency, HTTP/2 and TLS handshakes.

import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { connect, createSecureContext } from "node:tls";
import { chart } from "./chart.js";
import {
  LARGE,
  PEER_KEY,
  root,
  startAuthRequest,
  startGateway,
  startHaproxy,
  startInFrontOfBackend,
  startNginx,
  startPingora,
} from "./contenders.js";
import { CONNECTIONS, median, onLoadCore, overall, READ, race, raceTogether, table, timed, wrk } from "./measure.js";

/** @typedef {import("./contenders.js").Server} Server */
/** @typedef {import("./measure.js").Done} Done */
/** @typedef {[name: string, server: Server, header: string]} Entry */

const [NGINX, HAPROXY] = ["nginx, no authentication", "HAProxy, key lookup and rate counter"];
const [SESSION, KEY] = ["dalp-gateway, session", "dalp-gateway, API key"];
const [THEIR_SESSION, THEIR_KEY] = ["dalp-gateway, a backend's session", "dalp-gateway, a backend's key"];
const [PINGORA, AUTH_REQUEST] = ["bare Pingora, key lookup", "nginx, auth_request"];
const CONTROL = "control: a second nginx";

/** @param {(entries: Entry[]) => Promise<void>} measure */
async function withAll(measure) {
  const [gateway, front] = [await startGateway(), await startInFrontOfBackend()];
  /** @type {Entry[]} */
  const entries = [
    [NGINX, await startNginx(), PEER_KEY],
    [SESSION, gateway, gateway.cookies[0]],
    [KEY, gateway, gateway.keys[0]],
    [THEIR_SESSION, front, front.cookies[0]],
    [THEIR_KEY, front, front.keys[0]],
    [HAPROXY, await startHaproxy(), PEER_KEY],
    [PINGORA, await startPingora(), PEER_KEY],
    [AUTH_REQUEST, await startAuthRequest(), PEER_KEY],
    [CONTROL, await startNginx(), PEER_KEY],
  ];
  await measure(entries);
  for (const server of new Set(entries.map(([, server]) => server))) await server.stop();
}

/**
 * Loads each of the named contenders at the same moment as nginx, and prints how they compare.
 * @param {string} title
 * @param {Entry[]} entries nginx is the first
 * @param {string[]} names
 * @param {(server: Server, header: string) => import("./measure.js").Load} load
 */
async function besideNginx(title, [nginx, ...others], names, load) {
  /** @param {Entry} entry */
  const runner = ([, server, header]) => timed(server, load(server, header));
  const rows = [];
  for (const entry of others.filter(([name]) => names.includes(name))) {
    const { own, base } = await raceTogether({ own: runner(entry), base: runner(nginx) });
    rows.push({ name: entry[0], counts: [overall(own), overall(base)], ratio: overall(own) / overall(base) });
  }
  rows.sort((a, b) => b.ratio - a.ratio);
  const head = ["Contender", "Per CPU-second", "nginx beside it", "Ratio"];
  table(title, [head, ...rows.map(({ name, counts, ratio }) => [name, ...counts, ratio])]);
  return rows;
}

export const throughput = () =>
  withAll(async (entries) => {
    const names = entries.map(([name]) => name);
    const rows = await besideNginx("HTTP/1.1 requests", entries, names, (server, header) => wrk(server, [header]));
    const shown = [...rows.filter(({ name }) => name !== CONTROL), { name: NGINX, ratio: 1 }];
    writeFileSync("target/performance.svg", chart(shown.sort((a, b) => b.ratio - a.ratio)));
  });

export const large = () =>
  withAll(async (entries) => {
    await besideNginx("Answers of 1 MB", entries, [SESSION, HAPROXY], (server, header) => {
      const load = wrk(server, [header], { path: LARGE });
      // Counted from the start: the handshakes are a small part, and the answers few.
      return () => load();
    });
  });

export const latency = () =>
  withAll(async (all) => {
    const entries = all.filter(([name]) => [NGINX, SESSION, KEY].includes(name));
    const [, gateway, cookie] = entries[1];
    /** @param {number} [pause] */
    const rate = async (pause) => {
      const { turns } = await race({ turns: timed(gateway, wrk(gateway, [cookie], { pause })) }, { rounds: 3 });
      return median("perSecond", turns);
    };
    const half = (await rate()) / 2;
    // wrk sets no rate, so the pause between a connection's requests is corrected until it gives one.
    let pause = (1000 * CONNECTIONS) / half;
    for (let step = 0; step < 3; step++) pause *= (await rate(pause)) / half;
    // In turns, since two on one core would wait for each other.
    const runners = entries.map(([name, server, header]) => [name, timed(server, wrk(server, [header], { pause }))]);
    const turns = await race(Object.fromEntries(runners));
    table(`Latency at half of the gateway's peak of ${Math.round(2 * half)} requests a second`, [
      ["Contender", "Requests a second", "p99, µs", "To nginx"],
      ...Object.entries(turns).map(([name, own]) => [
        name,
        median("perSecond", own),
        median("p99", own),
        median("p99", own, turns[NGINX]),
      ]),
    ]);
  });

export const http2 = () =>
  withAll(async (entries) => {
    const names = [SESSION, KEY, THEIR_SESSION, THEIR_KEY, HAPROXY];
    await besideNginx("HTTP/2 requests", entries, names, (server, header) => async () => {
      const options = `-c8 -m4 -D2 https://127.0.0.1:${server.port}${READ}`.split(" ");
      const output = await onLoadCore(["h2load", "-H", header, ...options]);
      assert.match(output, /Application protocol: h2[\s\S]* 0 3xx, 0 4xx, 0 5xx/);
      return { answers: Number(output.match(/(\d+) 2xx/)?.[1]), seconds: 2 };
    });
  });

export const handshakes = () =>
  withAll(async (entries) => {
    for (const resume of [false, true]) {
      const title = `${resume ? "Resumed" : "Full"} TLS handshakes, each with one request`;
      await besideNginx(title, entries, [KEY, HAPROXY], (server, header) => () => reconnect(server, header, resume));
    }
  });

/**
 * @param {Server} server
 * @param {string} header
 * @param {boolean} resume
 * @returns {Promise<Done>}
 */
async function reconnect(server, header, resume) {
  const secureContext = createSecureContext({ ca: readFileSync(join(root, "certs/ca.pem")), ecdhCurve: "X25519" });
  const end = performance.now() + 2000;
  let answers = 0;
  const client = async () => {
    /** @type {Buffer | undefined} */
    let session;
    while (performance.now() < end) {
      const socket = connect({ host: "127.0.0.1", port: server.port, secureContext, session });
      const offered = session !== undefined;
      socket.setNoDelay().on("session", (ticket) => {
        if (resume) session = ticket;
      });
      socket.write(`GET ${READ} HTTP/1.1\r\nHost: localhost\r\n${header}\r\n\r\n`);
      assert.match(`${(await once(socket, "data"))[0]}`, /^HTTP\/1.1 200/);
      assert.equal(socket.isSessionReused(), offered);
      socket.resume().end();
      answers++;
    }
  };
  await Promise.all(Array.from({ length: 8 }, client));
  return { answers, seconds: 2 };
}
