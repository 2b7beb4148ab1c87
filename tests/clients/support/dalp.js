// A backend shaped like DALP, and written with no thought of a gateway: the published Better Auth and oRPC servers,
// with its own login, pages, keys and wallet check.

import { createHash } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { setTimeout as pause } from "node:timers/promises";
import { OpenAPIGenerator } from "@orpc/openapi";
import { OpenAPIHandler } from "@orpc/openapi/node";
import { ORPCError, os } from "@orpc/server";
import { RPCHandler } from "@orpc/server/node";
import { ZodToJsonSchemaConverter } from "@orpc/zod/zod4";
import { z } from "zod";
import { PAGES, SCRIPT } from "./dalp-pages.js";

export const VERSIONS = ["1.3", "1.7"];
export const WALLET = { PINCODE: "482916", OTP: /^77\d{4}$/, SECRET_CODES: /^saved-\d+$/, OIDC_MFA: /^$/ };

async function load(version) {
  const name = version === "1.3" ? "better-auth-1.3" : "better-auth";
  const modules = ["", "/plugins", "/node", "/adapters/memory"].map((part) => import(name + part));
  if (version !== "1.3") modules.push(import("@better-auth/api-key"));
  return Object.assign({}, ...(await Promise.all(modules)));
}

/**
 * `publicUrl` is where browsers reach it. The other options are `organizations: false`, `apiKey` for that plugin,
 * and `session` for Better Auth itself.
 */
export async function startDalp(version, { publicUrl, organizations = true, apiKey, session } = {}) {
  const lib = await load(version);
  const tables = ["user", "session", "account", "verification", "twoFactor", "apikey"];
  const db = Object.fromEntries([...tables, "organization", "member", "invitation"].map((table) => [table, []]));
  // scrypt would take most of the tests' time.
  const hash = async (password) => createHash("sha256").update(password).digest("hex");
  const resetTokens = [];
  const auth = lib.betterAuth({
    database: lib.memoryAdapter(db),
    secret: "the-backends-own-secret-7Hq2Xw9Lk4Rt6Vb1",
    baseURL: publicUrl ?? "https://localhost:8443",
    emailAndPassword: {
      enabled: true,
      password: { hash, verify: async ({ hash: stored, password }) => stored === (await hash(password)) },
      sendResetPassword: async ({ token }) => resetTokens.push(token),
      revokeSessionsOnPasswordReset: true,
    },
    session: { cookieCache: { enabled: true, maxAge: 600 }, ...session },
    rateLimit: { enabled: false },
    telemetry: { enabled: false },
    logger: { disabled: true },
    plugins: [
      lib.admin(),
      ...(organizations ? [lib.organization({ requireEmailVerificationOnInvitation: false })] : []),
      lib.twoFactor(),
      lib.bearer(),
      lib.apiKey({
        enableMetadata: true,
        enableSessionForAPIKeys: true,
        defaultPrefix: "sm_dalp_",
        defaultKeyLength: 16,
        rateLimit: { maxRequests: 100_000, timeWindow: 60_000 },
        ...apiKey,
      }),
    ],
  });

  const dalp = {
    auth,
    db,
    resetTokens,
    /** Every request, as `{ method, url, headers }`. */
    requests: [],
    /** The input of each write that was signed. */
    signed: [],
    /** Each wallet value that was judged. */
    judged: [],
    /** If set, it is given each request first, and returns true for one that it has answered. */
    intercept: null,
    /** The gateway's look-ups so far. */
    lookups: () => dalp.requests.filter(({ headers }) => headers["user-agent"]?.startsWith("dalp-gateway/")),
  };
  const router = makeRouter(dalp, lib);
  const generator = new OpenAPIGenerator({ schemaConverters: [new ZodToJsonSchemaConverter()] });
  const spec = await generator.generate(router, {
    info: { title: "Assets", version: "2" },
    servers: [{ url: "/api/v2" }],
  });
  const [rpc, rest, accounts] = [new RPCHandler(router), new OpenAPIHandler(router), lib.toNodeHandler(auth)];

  const server = createServer(async (request, response) => {
    const { method, url, headers } = request;
    dalp.requests.push({ method, url, headers });
    if (await dalp.intercept?.(request, response)) return;
    const path = url.split("?")[0];
    const send = (type, body) => response.writeHead(200, { "content-type": type }).end(body);
    if (path.startsWith("/api/auth/")) return accounts(request, response);
    if (path === "/api/v2/spec.json") return send("application/json", JSON.stringify(spec));
    if (path === "/assets/app.js") return send("text/javascript", SCRIPT);
    if (path in PAGES) return send("text/html", PAGES[path]);
    const context = { headers };
    if ((await rpc.handle(request, response, { prefix: "/api/rpc", context })).matched) return;
    if ((await rest.handle(request, response, { prefix: "/api/v2", context })).matched) return;
    response.writeHead(404).end();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = server.address();
  return Object.assign(dalp, {
    url: `http://127.0.0.1:${port}`,
    close: () => new Promise((resolve) => server.close(resolve).closeAllConnections()),
    reopen: () => once(server.listen(port, "127.0.0.1"), "listening"),
  });
}

function makeRouter(dalp, lib) {
  const signedIn = os.use(async ({ context, next }) => {
    const found = await dalp.auth.api.getSession({ headers: lib.fromNodeHeaders(context.headers) }).catch(() => null);
    if (!found) throw new ORPCError("UNAUTHORIZED");
    return next({ context: { user: found.user, isKey: "x-api-key" in context.headers } });
  });
  const walletVerification = z
    .object({
      verificationType: z.enum(Object.keys(WALLET)).default("PINCODE"),
      secretVerificationCode: z.string().default(""),
    })
    .optional();

  // As ATK: it has no lock and no memory of codes, and a wrong value shares its code with a revert.
  const sign = async ({ input, context }) => {
    const { verificationType, secretVerificationCode: code } = input.walletVerification ?? {};
    if (!context.isKey) {
      if (!verificationType) throw new ORPCError("BAD_REQUEST", { message: "Wallet verification is required" });
      dalp.judged.push(code);
      await pause(20);
      if (!new RegExp(WALLET[verificationType]).test(code)) {
        throw new ORPCError("PORTAL_ERROR", { status: 500, message: "Invalid authentication challenge" });
      }
    }
    if (input.amount === "0") throw new ORPCError("PORTAL_ERROR", { status: 500, message: "Transaction reverted" });
    dalp.signed.push(input);
    return { by: context.user.email, amount: input.amount };
  };

  const get = (path, procedure = signedIn) => procedure.route({ method: "GET", path });
  const post = (path, shape) => signedIn.route({ method: "POST", path }).input(z.object(shape));
  return {
    system: { health: get("/health", os).handler(() => ({ ok: true })) },
    user: {
      me: get("/users/me").handler(({ context }) => ({ email: context.user.email })),
      kyc: post("/users/me/kyc", { document: z.string() }).handler(({ input }) => ({ size: input.document.length })),
      suspend: post("/users/{id}/suspension", { id: z.string() }).handler(({ input }) => {
        dalp.db.user.find(({ id }) => id === input.id).banned = true;
        return { ok: true };
      }),
    },
    token: {
      list: get("/tokens").handler(({ context }) => ({ tokens: ["bond"], for: context.user.email })),
      events: get("/token-events").handler(async function* ({ signal }) {
        for (let tick = 0; !signal?.aborted; tick++) {
          yield { tick };
          await pause(100);
        }
      }),
      mint: post("/tokens/{token}/mints", { token: z.string(), amount: z.string(), walletVerification }).handler(sign),
    },
    transactionRequest: {
      read: get("/transaction-requests/{id}")
        .input(z.object({ id: z.string() }))
        .handler(({ input }) => ({ id: input.id, state: "COMPLETED" })),
    },
  };
}
