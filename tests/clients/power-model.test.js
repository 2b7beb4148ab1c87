// Power over time: random grants, removals, restarts and restores, held to a model.
// SOAK_SEED picks the sequence, and SOAK=long runs twenty of them.

import assert from "node:assert/strict";
import { test } from "node:test";
import { addProviders, OVERREACHES, PROVIDER_GRANTS, PROVIDER_REMOVALS } from "./power/providers.js";
import { GRANTS, REMOVALS, UPSETS } from "./power/steps.js";
import { World } from "./power/world.js";
import { started } from "./support/operating.js";

const CONFIG = {
  session: { fresh_for: "1h" },
  two_factor: { required: false },
  accounts: { address_attempts: 1_000_000 },
  roles: { minter: { token: ["read", "write"] } },
};
const [OFTEN, TWICE] = [
  { ...GRANTS, ...PROVIDER_GRANTS },
  { ...REMOVALS, ...PROVIDER_REMOVALS, ...OVERREACHES, ...UPSETS },
];
const STEPS = { ...OFTEN, ...TWICE };

/** Every removal, overreach and upset twice, among enough grants that there is something to take. */
function deal(world) {
  const times = (count, steps) => Object.keys(steps).flatMap((name) => Array(count).fill(name));
  const deck = [...times(9, OFTEN), ...times(2, TWICE)];
  return Array.from({ length: deck.length }, () => deck.splice(world.draw(deck.length), 1)[0]);
}

test("nothing that was taken away signs again, and every change has its line", async (t) => {
  for (let round = 0; round < (process.env.SOAK === "long" ? 20 : 1); round++) {
    const seed = Number(process.env.SOAK_SEED ?? 1) + round;
    const [world, taken] = [new World(await started(t, CONFIG), seed), []];
    await world.populate();
    await addProviders(t, world);
    try {
      for (const name of deal(world)) {
        taken.push(name);
        if ((await STEPS[name](world)) === false) taken.pop();
        else await world.check(name in UPSETS || name in OVERREACHES ? Infinity : 4);
      }
      await world.check(Infinity);
    } catch (cause) {
      throw new Error(`SOAK_SEED=${seed}, after:\n${taken.join("\n")}`, { cause });
    }
    await world.gateway.cli(["audit", "verify"]);
    await world.gateway.stop();
    const reached = JSON.stringify({ seed, steps: taken.length, kinds: new Set(taken).size, ...world.tally });
    t.diagnostic(reached);
    assert.ok(new Set(taken).size >= 35 && Object.values(world.tally).every((count) => count > 10), reached);
  }
});
