// Rewrites the audit trail as only the holder of the key file and the store could.

import { createHmac } from "node:crypto";
import { readFile, writeFile } from "node:fs/promises";
import { xchacha20poly1305 } from "@noble/ciphers/chacha.js";

const hmac = (key, data) => createHmac("sha256", key).update(data).digest();

/** Returns a function that replaces the record with the same `seq`, under a keyed hash that holds. */
export async function trailForger(gateway) {
  const backup = gateway.path("forger.backup");
  await gateway.cli(["backup", backup]);
  const { header } = JSON.parse((await readFile(backup, "utf8")).split("\n")[0]);
  const master = Buffer.from((await readFile(gateway.path("master.key"), "utf8")).trim().split(":")[1], "hex");
  const sealed = Buffer.from(header.data_key[0], "base64url");
  const cipher = xchacha20poly1305(hmac(master, "encryption"), sealed.subarray(0, 24), Buffer.from("data key:0::"));
  const hashing = hmac(cipher.decrypt(sealed.subarray(24)), "hashing");

  return async ({ mac: _, ...record }) => {
    const lines = (await readFile(gateway.path("audit.jsonl"), "utf8")).split("\n");
    const unclosed = JSON.stringify(record).slice(0, -1);
    const mac = hmac(hashing, `audit record:4:line:${unclosed}`).toString("base64url");
    await writeFile(gateway.path("audit.jsonl"), lines.with(record.seq - 1, `${unclosed},"mac":"${mac}"}`).join("\n"));
  };
}
