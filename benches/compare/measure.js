// Turns of load, and what a process spends on them.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { randomUUID } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { LOAD_CORE, root } from "./contenders.js";

/** @typedef {import("./contenders.js").Server} Server */
/** @typedef {{ answers: number, refused?: number, seconds: number, p99?: number }} Done */
/** @typedef {{ answers: number, cpu: number, perCpuSecond: number, perSecond: number, p99: number }} Turn */
/** @typedef {() => Promise<Turn>} Runner */
/** @typedef {(warm?: (answersSoFar: number) => void) => Promise<Done>} Load `warm` is told once connections are open */

export const ROUNDS = Number(process.env.ROUNDS ?? 7);
export const CONNECTIONS = 32;
export const READ = "/api/v2/tokens/0xAb/holders";
const WARM_AFTER = 256 - CONNECTIONS;
const script = fileURLToPath(new URL("requests.lua", import.meta.url));

/** wrk has no flag for its key exchange, and would take whichever the machine prefers. */
const OPENSSL_CONF = join(root, "openssl.cnf");
writeFileSync(OPENSSL_CONF, "openssl_conf = a\n[a]\nssl_conf = b\n[b]\nsystem_default = c\n[c]\nGroups = X25519\n");

/**
 * @param {string[]} command
 * @param {() => void} [onOutput] called when it first prints
 */
export async function onLoadCore(command, onOutput = () => {}) {
  const running = promisify(execFile)("taskset", ["-c", LOAD_CORE, ...command], {
    env: { ...process.env, OPENSSL_CONF },
  });
  running.child.stdout?.once("data", onOutput);
  return (await running).stdout;
}

/**
 * Load from wrk, one request for each entry of `headers` in turn. Each call goes on where the last stopped.
 * @param {Server} server
 * @param {string[]} headers
 * @param {{ path?: string, body?: (index: number) => string, pause?: number, seconds?: number }} options
 * @returns {Load}
 */
export function wrk(server, headers, { path = READ, body, pause, seconds = 2 } = {}) {
  const file = join(root, randomUUID());
  const requests = headers.map((header, index) => {
    const text = body?.(index) ?? "";
    const framing = body ? `Content-Type: application/json\r\nContent-Length: ${text.length}\r\n` : "";
    return `${body ? "POST" : "GET"} ${path} HTTP/1.1\r\nHost: localhost\r\n${header}\r\n${framing}\r\n${text}\f`;
  });
  writeFileSync(file, requests.join(""));
  let sent = 0;
  return async (warm) => {
    const options = `-t1 -c${CONNECTIONS} -d${seconds}s --timeout 30s https://127.0.0.1:${server.port}`.split(" ");
    const output = await onLoadCore(["wrk", "-s", script, ...options, "--", file, `${sent}`, `${pause ?? ""}`], () =>
      warm?.(WARM_AFTER),
    );
    const done = JSON.parse(output.slice(output.lastIndexOf("{")));
    assert.equal(done.failed, 0, output);
    // Those under way at the end were sent too, and wrk asks for one to check the script.
    sent += done.answers + CONNECTIONS + 1;
    return done;
  };
}

/**
 * Counts the server's own CPU time over one call of `load`. Any answer but a 2xx ends the benchmark.
 * @param {Server} server
 * @param {Load} load
 * @returns {Runner}
 */
export function timed(server, load) {
  return async () => {
    let [before, early] = [cpuSeconds(server), 0];
    const {
      answers,
      refused = 0,
      seconds,
      p99 = 0,
    } = await load((answersSoFar) => {
      [before, early] = [cpuSeconds(server), answersSoFar];
    });
    assert.ok(answers > 0 && refused === 0, `${refused} of ${answers} answers were refusals`);
    const [counted, cpu] = [answers - early, cpuSeconds(server) - before];
    return { answers: counted, cpu, perCpuSecond: counted / cpu, perSecond: answers / seconds, p99 };
  };
}

/**
 * Gives each runner a turn in every round, so that a noisy moment hits all alike.
 * @param {Record<string, Runner>} runners
 * @returns {Promise<Record<string, Turn[]>>}
 */
export async function race(runners, { rounds = ROUNDS, warmUp = 1 } = {}) {
  const entries = Object.entries(runners);
  /** @type {Record<string, Turn[]>} */
  const turns = Object.fromEntries(entries.map(([name]) => [name, []]));
  for (let round = -warmUp; round < rounds; round++) {
    for (const [name, run] of entries) {
      const turn = await run();
      if (round >= 0) turns[name].push(turn);
    }
  }
  return turns;
}

/**
 * Loads all runners at the same moment, so that they share every noisy one. Only CPU time can be compared.
 * @param {Record<string, Runner>} runners
 * @returns {Promise<Record<string, Turn[]>>}
 */
export async function raceTogether(runners, count = ROUNDS) {
  const rounds = [];
  for (let round = 0; round <= count; round++)
    rounds.push(await Promise.all(Object.values(runners).map((run) => run())));
  const warm = rounds.slice(1);
  return Object.fromEntries(Object.keys(runners).map((name, at) => [name, warm.map((turns) => turns[at])]));
}

/**
 * The median of a figure, or of its per-round ratios to `base`.
 * @param {keyof Turn} figure
 * @param {Turn[]} turns
 * @param {Turn[]} [base]
 */
export function median(figure, turns, base) {
  const values = turns.map((turn, round) => turn[figure] / (base?.[round][figure] ?? 1));
  return values.sort((a, b) => a - b)[values.length >> 1];
}

/**
 * Answers for each CPU-second over all turns. A median would miss work that comes in waves, as new tokens do.
 * @param {Turn[]} turns
 */
export function overall(turns) {
  return turns.reduce((sum, turn) => sum + turn.answers, 0) / turns.reduce((sum, turn) => sum + turn.cpu, 0);
}

/**
 * @param {Server} server
 * @param {"VmRSS" | "VmHWM"} field resident now, or at its peak
 */
export function megabytes(server, field) {
  const status = readFileSync(`/proc/${server.pid}/status`, "utf8");
  return Math.round((Number(status.match(`${field}:\\s*(\\d+)`)?.[1]) * 1024) / 1e6);
}

/**
 * Prints a Markdown table. Small numbers are ratios, and get two decimals.
 * @param {string} title
 * @param {(string | number)[][]} rows
 */
export function table(title, [head, ...rows]) {
  /** @param {string | number} value */
  const cell = (value) =>
    typeof value === "string" ? value : value < 10 ? value.toFixed(2) : Math.round(value).toLocaleString("en");
  const lines = [head, head.map(() => "---"), ...rows].map((row) => `| ${row.map(cell).join(" | ")} |`);
  console.log(`\n## ${title}\n\n${lines.join("\n")}`);
}

/**
 * User and system time of all threads, ended ones included. Linux gives it in hundredths.
 * @param {Server} server
 */
function cpuSeconds(server) {
  const fields = readFileSync(`/proc/${server.pid}/stat`, "utf8").split(") ")[1].split(" ");
  return (Number(fields[11]) + Number(fields[12])) / 100;
}
