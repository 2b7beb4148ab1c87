import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { test } from "node:test";
import { decodeQr } from "./support/chromium.js";

// Outside any package, Node would not take the file for a module.
const source = await readFile(new URL("../../src/web/pages/scripts/qr.js", import.meta.url));
const { encode } = await import(`data:text/javascript;base64,${source.toString("base64")}`);

// biome-ignore format: the standard's byte capacities at level M, versions 1 to 40
const CAPACITIES = [
  14, 26, 42, 62, 84, 106, 122, 152, 180, 213, 251, 287, 331, 362, 412, 450, 504, 560, 624, 666,
  711, 779, 857, 911, 997, 1059, 1125, 1190, 1264, 1370, 1452, 1538, 1628, 1722, 1809, 1911, 1989, 2099, 2213, 2331,
];

function uriOfLength(length) {
  let uri = `otpauth://totp/${length}`;
  for (let n = length; uri.length < length; n = (n * 31 + 7) % 9973) uri += `%${n.toString(36)}`;
  return uri.slice(0, length);
}

/** A greyscale PGM, three pixels to a module, with the quiet zone. */
function picture(modules) {
  const side = (modules.length + 8) * 3;
  const module = (pixel) => Math.floor(pixel / 3) - 4;
  const pixels = Buffer.alloc(side * side).map((_, n) => (modules[module(n / side)]?.[module(n % side)] ? 0 : 255));
  return Buffer.concat([Buffer.from(`P5 ${side} ${side} 255\n`), pixels]);
}

test("the shortest and the longest text of each of the 40 versions decode", () => {
  for (const [index, capacity] of CAPACITIES.entries()) {
    for (const length of [(CAPACITIES[index - 1] ?? 0) + 1, capacity]) {
      const modules = encode(uriOfLength(length));
      assert.equal(modules.length, 21 + 4 * index, `the size for ${length} bytes`);
      assert.equal(decodeQr(picture(modules)), uriOfLength(length));
    }
  }
});

test("each of the eight masks decodes", () => {
  const byMask = new Map();
  for (let length = 1; length < 400 && byMask.size < 8; length++) {
    for (const text of [uriOfLength(length), "a".repeat(length)]) {
      const modules = encode(text);
      byMask.set(modules[8].slice(2, 5).join(), { text, modules });
    }
  }
  assert.equal(byMask.size, 8);
  for (const { text, modules } of byMask.values()) assert.equal(decodeQr(picture(modules)), text);
});

test("text beyond ASCII is encoded as UTF-8", () => {
  const text = "otpauth://totp/Bank Zürich:дима@example.test";
  assert.equal(decodeQr(picture(encode(text))), text);
});

test("text that no version holds gives no code", () => {
  assert.equal(encode(uriOfLength(2332)), null);
});
