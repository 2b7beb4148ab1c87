// A real Ethereum node. Its one account is unlocked, so whatever reaches it is signed.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { createRequire } from "node:module";
import { createPublicClient, http } from "viem";
import { until } from "./index.js";

/** The platform's own package holds the program, so no install script has to have run. */
function program() {
  const platform = `${process.platform}-${process.arch === "x64" ? "amd64" : process.arch}`;
  return createRequire(import.meta.url).resolve(`@foundry-rs/anvil-${platform}/bin/anvil`);
}

export async function startAnvil() {
  const options = ["--host", "127.0.0.1", "--port", "0", "--accounts", "1", "--mnemonic-random"];
  const child = spawn(program(), options, { stdio: ["ignore", "pipe", "inherit"] });
  await once(child, "spawn");
  let printed = "";
  child.stdout.on("data", (chunk) => {
    printed += chunk;
  });
  const url = `http://${await until("anvil to listen", () => printed.match(/Listening on (\S+)\s/)?.[1])}`;
  const node = createPublicClient({ transport: http(url, { timeout: 60_000 }), pollingInterval: 50 });
  const [account] = await node.request({ method: "eth_accounts" });
  return { url, node, account, stop: () => child.kill("SIGKILL") };
}
