// The real Better Auth server on a real database, filled through its own API.

import pg from "pg";
import { ok } from "./browser.js";
import { SoftwarePasskey } from "./passkey.js";
import { Totp } from "./totp.js";

export const SECRET = "an-old-secret-Zk3v9QpLx27RtYw8Bn4MhC6d";
const PASSWORD = "ﬁve Überlong pässwords";
const ORIGIN = "http://localhost:3000";

const versions = {
  1.3: async () => ({
    ...(await import("better-auth-1.3")),
    ...(await import("better-auth-1.3/db")),
    ...(await import("better-auth-1.3/plugins")),
    ...(await import("better-auth-1.3/plugins/passkey")),
  }),
  1.7: async () => ({
    ...(await import("better-auth")),
    ...(await import("better-auth/db/migration")),
    ...(await import("better-auth/plugins")),
    ...(await import("@better-auth/passkey")),
    ...(await import("@better-auth/api-key")),
  }),
};

/** Calls the account API as one browser would, and returns the answer of a success. */
function visitor(auth) {
  const cookies = new Map();
  return async (path, body) => {
    const cookie = [...cookies].map((pair) => pair.join("=")).join("; ");
    const request = new Request(`${ORIGIN}/api/auth/${path}`, {
      method: body ? "POST" : "GET",
      headers: { origin: ORIGIN, cookie, "content-type": "application/json" },
      body: JSON.stringify(body),
    });
    const response = await auth.handler(request);
    for (const line of response.headers.getSetCookie()) {
      const [, name, value] = line.match(/^([^=]+)=([^;]*)/);
      if (value) cookies.set(name, value);
      else cookies.delete(name);
    }
    return ok({ status: response.status, body: await response.json() }, path);
  };
}

export async function startBetterAuth(version, database, extra = {}) {
  const { betterAuth, getMigrations, admin, apiKey, organization, passkey, twoFactor } = await versions[version]();
  const pool = new pg.Pool({ connectionString: database.url });
  const options = {
    database: pool,
    secret: SECRET,
    baseURL: ORIGIN,
    emailAndPassword: { enabled: true },
    telemetry: { enabled: false },
    logger: { level: "error" },
    plugins: [
      admin(),
      organization({ requireEmailVerificationOnInvitation: false }),
      twoFactor(),
      passkey({ rpID: "localhost", origin: ORIGIN }),
      apiKey({ enableMetadata: true, defaultPrefix: "sm_dalp_", defaultKeyLength: 16 }),
    ],
    ...extra,
  };
  await (await getMigrations(options)).runMigrations();
  const auth = betterAuth(options);

  async function signUp(name) {
    const call = visitor(auth);
    const email = `${name}@x.test`;
    const { id } = (await call("sign-up/email", { name, email, password: PASSWORD })).user;
    return {
      id,
      email,
      password: PASSWORD,
      call,
      async enrol() {
        const { totpURI, backupCodes } = await call("two-factor/enable", { password: PASSWORD });
        const totp = new Totp(totpURI);
        await call("two-factor/verify-totp", { code: totp.at() });
        return { totp, backupCodes };
      },
      async addPasskey(kind) {
        const key = new SoftwarePasskey(ORIGIN, kind);
        const response = key.create(await call("passkey/generate-register-options"));
        await call("passkey/verify-registration", { response, name: "Laptop" });
        return key;
      },
      createKey: (settings) => auth.api.createApiKey({ body: { userId: id, ...settings } }),
      join: (organizationId, role) => auth.api.addMember({ body: { userId: id, organizationId, role } }),
    };
  }
  return { signUp, stop: () => pool.end() };
}

/** Renames tables and columns as Drizzle's generator does, down to `credential_i_d`. */
export function toSnakeCase(database) {
  const snake = (name) => `lower(regexp_replace(${name}, '([A-Z])', '_\\1', 'g'))`;
  return database.sql(`DO $$ DECLARE c record; BEGIN
    SET LOCAL timezone = 'UTC';
    FOR c IN SELECT table_name t, column_name n, data_type FROM information_schema.columns WHERE table_schema = 'public' LOOP
      IF c.data_type LIKE 'timestamp%' THEN EXECUTE format('ALTER TABLE %I ALTER %I TYPE timestamp', c.t, c.n); END IF;
      IF c.n ~ '[A-Z]' THEN EXECUTE format('ALTER TABLE %I RENAME %I TO %I', c.t, c.n, ${snake("c.n")}); END IF;
    END LOOP;
    ALTER TABLE "twoFactor" RENAME TO two_factor;
  END $$`);
}
