// JSON as people edit it. A whole number beyond 2^53, such as an id in metadata, stays as it was written.

/**
 * A browser without `JSON.rawJSON` rounds such a number.
 * @param {string} text
 * @returns {any}
 */
export function parseExactly(text) {
  /** @type {(name: string, value: unknown, context?: { source?: string }) => unknown} */
  const keep = (_, value, context) => {
    if (!Number.isInteger(value) || Number.isSafeInteger(value)) return value;
    const { rawJSON } = /** @type {{ rawJSON?: (source: string) => unknown }} */ (JSON);
    return rawJSON && context?.source ? rawJSON(context.source) : value;
  };
  return JSON.parse(text, keep);
}

/** @param {object | null} metadata */
export function editable(metadata) {
  return metadata && Object.keys(metadata).length > 0 ? JSON.stringify(metadata, null, 2) : "";
}

/**
 * On one line, for a list.
 * @param {object | null} metadata
 */
export function brief(metadata) {
  const show = (/** @type {unknown} */ value) => (typeof value === "string" ? value : JSON.stringify(value));
  const letters = [
    ...Object.entries(metadata ?? {})
      .map(([name, value]) => `${name}: ${show(value)}`)
      .join(", "),
  ];
  return letters.length > 120 ? `${letters.slice(0, 119).join("")}…` : letters.join("");
}
