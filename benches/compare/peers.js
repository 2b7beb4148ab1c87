// The gateway beside other proxies: throughput, latency, HTTP/2 and TLS handshakes.

import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { connect, createSecureContext } from "node:tls";
import { chart } from "./chart.js";
import {
  PEER_KEY,
  root,
  startAuthRequest,
  startGateway,
  startHaproxy,
  startNginx,
  startPingora,
} from "./contenders.js";
import { CONNECTIONS, median, onLoadCore, READ, race, table, timed, wrk } from "./measure.js";

/** @typedef {import("./contenders.js").Server} Server */
/** @typedef {import("./measure.js").Done} Done */
/** @typedef {[name: string, server: Server, header: string]} Entry */

const [NGINX, PINGORA] = ["nginx, no authentication", "bare Pingora, key lookup"];
const [SESSION, KEY] = ["dalp-gateway, session", "dalp-gateway, API key"];

/** @param {(entries: Entry[]) => Promise<void>} measure */
async function withAll(measure) {
  const gateway = await startGateway();
  /** @type {Entry[]} */
  const entries = [
    ["HAProxy, key lookup and rate counter", await startHaproxy(), PEER_KEY],
    [SESSION, gateway, gateway.cookies[0]],
    [NGINX, await startNginx(), PEER_KEY],
    [KEY, gateway, gateway.keys[0]],
    [PINGORA, await startPingora(), PEER_KEY],
    ["nginx, auth_request", await startAuthRequest(), PEER_KEY],
  ];
  await measure(entries);
  for (const server of new Set(entries.map(([, server]) => server))) await server.stop();
}

/**
 * @param {Entry[]} entries
 * @param {(server: Server, header: string) => () => Promise<Done>} load
 */
function raceAll(entries, load) {
  return race(Object.fromEntries(entries.map(([name, server, header]) => [name, timed(server, load(server, header))])));
}

/**
 * @param {string} title
 * @param {Awaited<ReturnType<typeof race>>} turns
 */
function report(title, turns) {
  const rows = Object.entries(turns).map(([name, own]) => ({
    name,
    figures: [undefined, turns[NGINX], turns[PINGORA]].map((base) => median("perCpuSecond", own, base)),
  }));
  rows.sort((a, b) => b.figures[1] - a.figures[1]);
  const head = ["Contender", "Per CPU-second", "To nginx", "To bare Pingora"];
  table(title, [head, ...rows.map(({ name, figures }) => [name, ...figures])]);
  return rows.map(({ name, figures }) => ({ name, ratio: figures[1] }));
}

export const throughput = () =>
  withAll(async (entries) => {
    const turns = await raceAll(entries, (server, header) => wrk(server, [header]));
    writeFileSync("target/performance.svg", chart(report("HTTP/1.1 requests", turns)));
  });

export const latency = () =>
  withAll(async (all) => {
    const entries = all.filter(([name]) => [NGINX, SESSION, KEY].includes(name));
    const [, gateway, cookie] = entries[0];
    /** @param {number} [pause] */
    const rate = async (pause) => {
      const { turns } = await race({ turns: timed(gateway, wrk(gateway, [cookie], { pause })) }, { rounds: 3 });
      return median("perSecond", turns);
    };
    const half = (await rate()) / 2;
    // wrk sets no rate, so the pause between a connection's requests is corrected until it gives one.
    let pause = (1000 * CONNECTIONS) / half;
    for (let step = 0; step < 3; step++) pause *= (await rate(pause)) / half;
    const turns = await raceAll(entries, (server, header) => wrk(server, [header], { pause, seconds: 3 }));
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
    const turns = await raceAll(entries.slice(0, -1), (server, header) => async () => {
      const options = `-c8 -m4 -D1 https://127.0.0.1:${server.port}${READ}`.split(" ");
      const output = await onLoadCore(["h2load", "-H", header, ...options]);
      assert.match(output, /Application protocol: h2[\s\S]* 0 3xx, 0 4xx, 0 5xx/);
      return { answers: Number(output.match(/(\d+) 2xx/)?.[1]), seconds: 1 };
    });
    report("HTTP/2 requests", turns);
  });

export const handshakes = () =>
  withAll(async (all) => {
    const entries = all.slice(0, -1).filter(([name]) => name !== SESSION);
    for (const resume of [false, true]) {
      const turns = await raceAll(entries, (server, header) => () => reconnect(server, header, resume));
      report(`${resume ? "Resumed" : "Full"} TLS handshakes, each with one request`, turns);
    }
  });

/**
 * @param {Server} server
 * @param {string} header
 * @param {boolean} resume
 * @returns {Promise<Done>}
 */
async function reconnect(server, header, resume) {
  const secureContext = createSecureContext({ ca: readFileSync(join(root, "certs/ca.pem")) });
  const end = performance.now() + 1000;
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
  return { answers, seconds: 1 };
}
