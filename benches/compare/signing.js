// Signing writes for each factor and store. The wallets' secrets are those of benches/tools/seed.rs.

import { execFileSync } from "node:child_process";
import { startPostgres } from "../../tests/clients/support/postgres.js";
import { startGateway } from "./contenders.js";
import { median, race, table, timed, wrk } from "./measure.js";

/** Enough that no user signs twice with one code. */
const USERS = 30_000;

export async function signing() {
  const postgres = await startPostgres();
  const rows = [];
  for (const [name, settings] of [
    ["sled", ""],
    ["PostgreSQL", `store.url = "${(await postgres.database()).url}"`],
  ]) {
    const gateway = await startGateway({ users: USERS, settings });
    for (const headers of [gateway.cookies, gateway.keys]) {
      const load = wrk(gateway, headers);
      for (let seen = 0; seen < USERS; ) seen += (await load()).answers;
    }
    /** @type {(headers: string[], walletVerification?: object) => import("./measure.js").Runner} */
    const writes = (headers, walletVerification) => {
      const body = () => JSON.stringify({ to: `0x${"ab".repeat(20)}`, amount: "1000000", walletVerification });
      return timed(gateway, wrk(gateway, headers, { path: "/api/v2/tokens/0xAb/mints", body, seconds: 1 }));
    };
    /** @type {(type: string, code: string) => import("./measure.js").Runner} */
    const confirmed = (verificationType, secretVerificationCode) =>
      writes(gateway.cookies, { verificationType, secretVerificationCode });
    // The next step's code is good for a minute, which is longer than the rounds take.
    const otp = `${execFileSync("oathtool", ["--totp", "--now", "30 seconds", "00".repeat(20)])}`.trim();
    const runners = {
      pin: confirmed("PINCODE", "482913"),
      otp: confirmed("OTP", otp),
      recovery: confirmed("SECRET_CODES", "code0"),
      key: writes(gateway.keys),
    };
    const turns = await race(runners, { rounds: 3, warmUp: 0 });
    rows.push([name, ...Object.values(turns).map((own) => median("perSecond", own))]);
    await gateway.stop();
  }
  table("Signing writes a second", [["Store", "PIN", "OTP", "Recovery code", "API key"], ...rows]);
  await postgres.stop();
}
