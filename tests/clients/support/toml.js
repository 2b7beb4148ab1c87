const isTable = (value) => typeof value === "object" && value !== null && !Array.isArray(value);
const isTables = (value) => Array.isArray(value) && value.length > 0 && value.every(isTable);
const entries = (table) => Object.entries(table).filter(([, value]) => value !== undefined);
const key = (name) => (/^[\w-]+$/.test(name) ? name : JSON.stringify(name));

/** Tables are merged and anything else is replaced. `undefined` removes a key. */
export function merge(base, changes) {
  const merged = { ...base };
  for (const [name, value] of Object.entries(changes)) {
    merged[name] = isTable(value) && isTable(base[name]) ? merge(base[name], value) : value;
  }
  return merged;
}

/** Writes tables, arrays of tables, and values that TOML spells as JSON does. */
export function toToml(table, path = []) {
  let values = "";
  let tables = "";
  for (const [name, value] of entries(table)) {
    const inner = [...path, key(name)];
    if (isTable(value)) tables += `\n[${inner.join(".")}]\n${toToml(value, inner)}`;
    else if (isTables(value))
      tables += value.map((each) => `\n[[${inner.join(".")}]]\n${toToml(each, inner)}`).join("");
    else values += `${key(name)} = ${JSON.stringify(value)}\n`;
  }
  return values + tables;
}
