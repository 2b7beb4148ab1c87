// The source keeps to the layers that docs/architecture.md gives it.

import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { test } from "node:test";

const read = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), "utf8");
const files = readdirSync(new URL("../../src", import.meta.url), { recursive: true }).filter((name) =>
  name.endsWith(".rs"),
);
/** Each module's code without comments and unit tests, by its path, such as `gate::checks`. */
const modules = new Map(
  files.map((name) => [
    name.replace(/(\/mod)?\.rs$/, "").replaceAll("/", "::"),
    {
      code: read(`src/${name}`)
        .split("#[cfg(test)]")[0]
        .replace(/\/\/.*/g, ""),
      isFolder: name.endsWith("/mod.rs"),
    },
  ]),
);

/** `a::{b, c::{d}}` as `a::b` and `a::c::d`. */
function flatten(tree) {
  let text = tree.replace(/ as \w+/g, "").replace(/\s/g, "");
  const group = /([\w:]*)\{([^{}]*)\}/;
  const spread = (_, prefix, list) => list.replace(/[^,]+/g, (item) => prefix + item);
  while (group.test(text)) text = text.replace(group, spread);
  return text.split(",").filter(Boolean);
}

function absolute(from, path) {
  const [first, ...rest] = path.split("::");
  if (first === "crate") return rest;
  const base = from.split("::");
  const parts = [first, ...rest].filter((part) => part !== "self");
  while (parts[0] === "super") base.pop(parts.shift());
  return [...base, ...parts];
}

/** The module that defines what `parts` names, through re-exports. */
function home(parts) {
  const depth = parts.findLastIndex((_, at) => modules.has(parts.slice(0, at + 1).join("::"))) + 1;
  const name = parts.slice(0, depth).join("::");
  const passedOn = [...(modules.get(name)?.code.matchAll(/^(?:pub\S* )?use ([^;]+);/gm) ?? [])]
    .flatMap(([, tree]) => flatten(tree))
    .find((path) => path.endsWith(`::${parts[depth]}`));
  return passedOn ? home(absolute(name, passedOn)) : name;
}

const imports = new Map(
  Array.from(modules, ([name, { code }]) => {
    const trees = code.matchAll(/\buse ((?:crate|super)::[^;]+);|\b((?:crate|super)::[\w:]+)/g);
    const paths = [...trees].flatMap(([, tree, path]) => flatten(tree ?? path));
    return [name, new Set(paths.map((path) => home(absolute(name, path))).filter((to) => to && to !== name))];
  }),
);

test("imports point down the table in docs/architecture.md, which lists all of src", () => {
  const table = read("docs/architecture.md").split("| Under `src/` |")[1].split("\n\n")[0];
  const rows = table.split("\n").map((row) => [...(row.split("|")[1] ?? "").matchAll(/`(\w+)/g)].map(([, top]) => top));
  const layer = (name) => rows.findIndex((row) => row.includes(name.split("::")[0]));
  const names = [...modules.keys()].filter((name) => name !== "lib" && name !== "main");
  assert.deepEqual(
    names.filter((name) => layer(name) < 0),
    [],
  );
  const upward = (name) =>
    [...imports.get(name)].filter((to) => layer(to) < layer(name)).map((to) => `${name} -> ${to}`);
  assert.deepEqual(names.flatMap(upward), []);
});

test("no files import each other in a circle", () => {
  const [circles, done] = [[], new Set()];
  const visit = (name, way) => {
    if (way.includes(name)) circles.push([...way.slice(way.indexOf(name)), name].join(" -> "));
    // A folder's mod.rs holds what its files share, and names them all.
    if (way.includes(name) || done.has(name) || modules.get(name).isFolder) return;
    for (const to of imports.get(name)) visit(to, [...way, name]);
    done.add(name);
  };
  for (const name of modules.keys()) visit(name, []);
  assert.deepEqual(circles, []);
});
