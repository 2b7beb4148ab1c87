// A private PostgreSQL cluster. tests/postgres.sh removes it when this process lets go of it.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";

/** `options` are those of the script: a certificate and its key, or `--follow` and a primary's URL. */
export async function startPostgres(options = []) {
  const script = spawn(fileURLToPath(new URL("../../postgres.sh", import.meta.url)), options, {
    stdio: ["pipe", "pipe", "inherit"],
  });
  const lines = createInterface({ input: script.stdout })[Symbol.asyncIterator]();
  const answer = async () => {
    const { value = "it ended" } = await lines.next();
    if (!value.startsWith("ok")) throw new Error(`tests/postgres.sh: ${value}`);
    return value.slice(2).trim();
  };
  const tell = (command) => {
    script.stdin.write(`${command.replaceAll("\n", " ")}\n`);
    return answer();
  };
  const baseUrl = await answer();
  let databases = 0;
  return {
    tell,
    url: baseUrl,
    async database() {
      const name = `test${databases++}`;
      await tell(`sql postgres CREATE DATABASE ${name}`);
      return { url: `${baseUrl}/${name}`, sql: (statement) => tell(`sql ${name} ${statement}`) };
    },
    async stop() {
      script.stdin.end();
      await once(script, "exit");
    },
  };
}
