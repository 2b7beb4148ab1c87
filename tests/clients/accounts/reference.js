// The real Better Auth server from npm, to compare the gateway with.

import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer } from "node:https";
import { apiKey } from "@better-auth/api-key";
import { passkey } from "@better-auth/passkey";
import { betterAuth } from "better-auth";
import { memoryAdapter } from "better-auth/adapters/memory";
import { toNodeHandler } from "better-auth/node";
import { admin, organization, twoFactor } from "better-auth/plugins";
import { newPassword } from "../support/index.js";

const TABLES = "user session account verification twoFactor passkey apikey organization member invitation";

/** It borrows the gateway's certificate, so that the same clients reach it. */
export async function startReference(gateway) {
  const [cert, key] = await Promise.all(
    ["fullchain", "privkey"].map((name) => readFile(gateway.path(`certs/${name}.pem`))),
  );
  const server = createServer({ cert, key }).listen(0, "127.0.0.1");
  await once(server, "listening");
  const url = `https://localhost:${server.address().port}`;
  const tables = Object.fromEntries(TABLES.split(" ").map((table) => [table, []]));
  const links = new Map();
  const auth = betterAuth({
    baseURL: url,
    secret: newPassword() + newPassword(),
    database: memoryAdapter(tables),
    logger: { disabled: true },
    telemetry: { enabled: false },
    rateLimit: { enabled: false },
    advanced: { disableOriginCheck: false },
    emailAndPassword: {
      enabled: true,
      sendResetPassword: async ({ user, url: link }) => links.set(user.email, link),
      // Its scrypt would take most of the test's time, and shows in no answer.
      password: { hash: async (password) => password, verify: async ({ hash, password }) => hash === password },
    },
    plugins: [twoFactor(), organization(), admin(), apiKey({ enableMetadata: true }), passkey({ origin: url })],
  });
  server.on("request", toNodeHandler(auth));
  const change = (email, changes) =>
    Object.assign(
      tables.user.find((user) => user.email === email),
      changes,
    );
  return {
    url,
    agent: gateway.agent,
    resetLink: (email) => links.get(email),
    makeAdmin: (email) => change(email, { role: "admin" }),
    verifyAddress: (email) => change(email, { emailVerified: true }),
    close() {
      server.close();
      server.closeAllConnections();
    },
  };
}
