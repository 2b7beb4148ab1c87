// What check 7 costs: a key's signing writes under rules, beside the same writes under none.

import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { startPostgres } from "../../tests/clients/support/postgres.js";
import { root, startGateway, tool } from "./contenders.js";
import { median, overall, race, raceTogether, table, timed, wrk } from "./measure.js";

const PATH = "/api/v2/tokens/0xAb/transfers";
const address = (/** @type {number} */ n) => `0x${n.toString(16).padStart(40, "0")}`;
const BODY = JSON.stringify({ to: address(1), amount: "1000000" });
const routes = `{ name = "transfer", path = "/api/v2/tokens/{token}/transfers", upstream = "app", namespace = "token", signing = true, facts = { asset = "{token}", amount = "/amount", destination = "/to" } },`;

/**
 * Ten rules, each of which has to be judged and none of which stops the load.
 * @param {number} listed how many addresses the list has
 */
function tenRules(listed) {
  const file = join(root, `list-${listed}.txt`);
  writeFileSync(file, Array.from({ length: listed }, (_, n) => `${address(n)}\n`).join(""));
  const conditions = [
    `total_over = { amount = "${10n ** 30n}", per = "24h", by = "organization" }`,
    'destination_not_in = "known"',
    ...Array.from({ length: 8 }, (_, n) => `amount_over = "${10 ** (7 + n)}"`),
  ];
  const rules = conditions.map((it, n) => `{ name = "rule-${n}", routes = ["transfer"], ${it}, effect = "deny" }`);
  return `lists.known.file = "${file}"\nrules = [${rules.join(",\n")}]`;
}

export async function rules() {
  const postgres = await startPostgres();
  const rows = [];
  for (const store of ["sled", "PostgreSQL"]) {
    /** @param {string} more */
    const start = async (more) => {
      const url = store === "sled" ? "" : `store.url = "${(await postgres.database()).url}"`;
      return startGateway({ routes: more && routes, settings: `${url}\n${more}` });
    };
    const filling = await start(tenRules(10));
    await filling.stop();
    tool(filling.folder, ["window", "gateway.toml", filling.keys[0].split(" ")[1], PATH, BODY, "1000000"]);
    const gateways = {
      none: await start(""),
      ten: await start(tenRules(10)),
      million: await filling.again({}),
      long: await start(tenRules(100_000)),
    };
    const { none, ten } = gateways;
    const writers = Object.entries(gateways).map(([name, gateway]) => [
      name,
      timed(gateway, wrk(gateway, gateway.keys, { path: PATH, body: () => BODY, seconds: 3 })),
    ]);
    // In turns, since two would wait for each other's syncs. Long ones, since a gateway indexes its
    // last second's activity during the next one's turn.
    const turns = await race(Object.fromEntries(writers));
    const reads = await raceTogether({ own: timed(ten, wrk(ten, ten.keys)), base: timed(none, wrk(none, none.keys)) });
    const shares = [turns.ten, turns.million, turns.long].map((own) => median("perSecond", own, turns.none));
    rows.push([store, median("perSecond", turns.none), ...shares, overall(reads.own) / overall(reads.base)]);
    for (const gateway of Object.values(gateways)) await gateway.stop();
  }
  const head = ["Writes a second, no rules", "Ten rules", "1,000,000 in the window", "100,000 listed", "Reads"];
  table("Rules, relative to none", [["Store", ...head], ...rows]);
  await postgres.stop();
}
