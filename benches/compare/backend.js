// A cached caller of a backend that keeps its own login, beside one of the gateway's own.

import assert from "node:assert/strict";
import { startGateway, startInFrontOfBackend } from "./contenders.js";
import { median, raceTogether, table, timed, wrk } from "./measure.js";

export async function backend() {
  const [own, front, control] = [await startGateway(), await startInFrontOfBackend(), await startGateway()];
  const rows = [];
  for (const kind of /** @type {const} */ (["cookies", "keys"])) {
    /** @param {import("./contenders.js").Gateway} gateway */
    const runner = (gateway) => timed(gateway, wrk(gateway, gateway[kind], { seconds: 3 }));
    await runner(front)();
    const asked = await front.lookups();
    const turns = await raceTogether({ own: runner(own), front: runner(front), control: runner(control) });
    assert.equal(await front.lookups(), asked, "a cached caller was looked up at the backend");
    const cost = (/** @type {string} */ name) => median("perCpuSecond", turns.own, turns[name]);
    rows.push([kind === "cookies" ? "Session" : "API key", cost("front"), cost("control")]);
  }
  table("Processor time for a cached caller, relative to one of the gateway's own", [
    ["Caller", "The backend's", "Control: the gateway's own again"],
    ...rows,
  ]);
  for (const server of [own, front, control]) await server.stop();
}
