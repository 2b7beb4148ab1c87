// A QR code encoder (ISO/IEC 18004): byte mode, error correction level M, versions 1 to 40.

/** @typedef {boolean[][]} Modules Rows from the top; true is dark. */
/** @typedef {(boolean | undefined)[][]} Frame The fixed patterns; undefined is free for data. */

// The standard's table for level M, by version: the number of blocks, and each one's check bytes.
// biome-ignore format: a table
const BLOCKS = [
  1, 1, 1, 2, 2, 4, 4, 4, 5, 5, 5, 8, 9, 9, 10, 10, 11, 13, 14, 16,
  17, 17, 18, 20, 21, 23, 25, 26, 28, 29, 31, 33, 35, 37, 38, 40, 43, 45, 47, 49,
];
// From version 22 on it is 28.
const CHECK_BYTES = [10, 16, 26, 18, 24, 16, 18, 22, 22, 26, 30, 22, 22, 24, 24, 28, 28, 26, 26, 26, 26];

/** @type {((row: number, column: number) => boolean)[]} */
const MASKS = [
  (i, j) => (i + j) % 2 === 0,
  (i) => i % 2 === 0,
  (_, j) => j % 3 === 0,
  (i, j) => (i + j) % 3 === 0,
  (i, j) => (Math.floor(i / 2) + Math.floor(j / 3)) % 2 === 0,
  (i, j) => ((i * j) % 2) + ((i * j) % 3) === 0,
  (i, j) => (((i * j) % 2) + ((i * j) % 3)) % 2 === 0,
  (i, j) => (((i + j) % 2) + ((i * j) % 3)) % 2 === 0,
];

/**
 * The smallest code that holds `text`, without its quiet zone; or null if none does.
 * @param {string} text
 * @returns {Modules | null}
 */
export function encode(text) {
  const bytes = [...new TextEncoder().encode(text)];
  for (let version = 1; version <= BLOCKS.length; version++) {
    const path = dataPath(frame(version, 0));
    const [blocks, checkBytes] = [BLOCKS[version - 1], CHECK_BYTES[version - 1] ?? 28];
    const data = dataBytes(bytes, version, Math.floor(path.length / 8) - blocks * checkBytes);
    if (!data) continue;
    const bits = protect(data, blocks, checkBytes).flatMap((byte) => bitsOf(byte, 8));
    const candidates = MASKS.map((inverts, mask) => {
      const modules = frame(version, mask).map((row) => row.map(Boolean));
      path.forEach(([row, column], index) => {
        modules[row][column] = Boolean(bits[index]) !== inverts(row, column);
      });
      return { modules, penalty: penalty(modules) };
    });
    return candidates.reduce((best, other) => (other.penalty < best.penalty ? other : best)).modules;
  }
  return null;
}

/**
 * The mode, the length, the bytes, a terminator and padding; or null if that is over `capacity`.
 * @param {number[]} bytes
 * @param {number} version
 * @param {number} capacity
 */
function dataBytes(bytes, version, capacity) {
  const lengthBits = version < 10 ? 8 : 16;
  if (1 + lengthBits / 8 + bytes.length > capacity) return null;
  const content = bytes.flatMap((byte) => bitsOf(byte, 8));
  const bits = [...bitsOf(0b0100, 4), ...bitsOf(bytes.length, lengthBits), ...content, ...bitsOf(0, 4)];
  const data = range(bits.length / 8).map((n) =>
    bits.slice(n * 8, n * 8 + 8).reduce((byte, bit) => byte * 2 + +bit, 0),
  );
  return [...data, ...range(capacity - data.length).map((n) => (n % 2 ? 0x11 : 0xec))];
}

/**
 * Splits the data into blocks, the shorter ones first, and interleaves them and their check bytes.
 * @param {number[]} data
 * @param {number} count
 * @param {number} checkBytes
 */
function protect(data, count, checkBytes) {
  const rest = [...data];
  const blocks = range(count).map((n) => rest.splice(0, Math.floor(rest.length / (count - n))));
  /** @param {number[][]} lists */
  const interleave = (lists) => range(lists[count - 1].length).flatMap((n) => lists.flatMap((list) => list[n] ?? []));
  return [...interleave(blocks), ...interleave(blocks.map((block) => reedSolomon(block, checkBytes)))];
}

/**
 * The remainder of the block, divided by (x − 2⁰)(x − 2¹)… over GF(256).
 * @param {number[]} block
 * @param {number} length
 */
function reedSolomon(block, length) {
  let generator = [1];
  for (let root = 1; generator.length <= length; root = times(root, 2)) {
    generator = [...generator, 0].map((term, n, terms) => term ^ times(terms[n - 1] ?? 0, root));
  }
  const dividend = [...block, ...range(length).fill(0)];
  for (const start of block.keys()) {
    const factor = dividend[start];
    for (const [n, term] of generator.entries()) dividend[start + n] ^= times(term, factor);
  }
  return dividend.slice(block.length);
}

/**
 * @param {number} a
 * @param {number} b
 */
function times(a, b) {
  let product = 0;
  for (let bit = 0; bit < 8; bit++) if ((b >> bit) & 1) product ^= a << bit;
  return remainder(product, 0x11d);
}

/**
 * Division of polynomials whose coefficients are bits.
 * @param {number} value
 * @param {number} divisor
 * @returns {number}
 */
function remainder(value, divisor) {
  const shift = Math.clz32(divisor) - Math.clz32(value);
  return shift < 0 ? value : remainder(value ^ (divisor << shift), divisor);
}

/**
 * @param {number} version
 * @param {number} mask
 * @returns {Frame}
 */
function frame(version, mask) {
  const size = 17 + 4 * version;
  /** @type {Frame} */
  const grid = range(size).map(() => range(size).map(() => undefined));
  /** @type {(row: number, column: number, rings: number[]) => void} */
  const square = (row, column, rings) => {
    const offsets = range(2 * rings.length - 1).map((n) => n - rings.length + 1);
    for (const i of offsets.filter((i) => row + i in grid)) {
      for (const j of offsets.filter((j) => column + j in grid)) {
        grid[row + i][column + j] = rings[Math.max(Math.abs(i), Math.abs(j))] === 1;
      }
    }
  };
  const finder = [1, 1, 0, 1, 0];
  square(3, 3, finder);
  square(3, size - 4, finder);
  square(size - 4, 3, finder);
  const centres = alignmentCentres(version, size);
  for (const row of centres) {
    for (const column of centres) if (grid[row][column] === undefined) square(row, column, [1, 0, 1]);
  }
  for (const n of range(size)) {
    grid[6][n] ??= n % 2 === 0;
    grid[n][6] ??= n % 2 === 0;
  }

  // Level M is 00, so the format is the mask alone. Each bit is written twice, the lowest first.
  const format = bitsOf(((mask << 10) | remainder(mask << 10, 0x537)) ^ 0x5412, 15).reverse();
  const besideTiming = [0, 1, 2, 3, 4, 5, 7, 8];
  format.forEach((bit, n) => {
    if (n < 8) grid[besideTiming[n]][8] = grid[8][size - 1 - n] = bit;
    else grid[8][besideTiming[14 - n]] = grid[size - 15 + n][8] = bit;
  });
  grid[size - 8][8] = true;

  const versionBits = version < 7 ? [] : bitsOf((version << 12) | remainder(version << 12, 0x1f25), 18).reverse();
  versionBits.forEach((bit, n) => {
    const [near, far] = [Math.floor(n / 3), size - 11 + (n % 3)];
    grid[near][far] = grid[far][near] = bit;
  });
  return grid;
}

/**
 * Evenly spaced from the far edge, by an even step. Version 32 is the standard's one exception.
 * @param {number} version
 * @param {number} size
 */
function alignmentCentres(version, size) {
  if (version === 1) return [];
  const gaps = Math.floor(version / 7) + 1;
  const step = version === 32 ? 26 : 2 * Math.ceil((size - 13) / gaps / 2);
  return [6, ...range(gaps).map((n) => size - 7 - n * step)];
}

/**
 * The free modules in the order that data fills them: two columns at a time, up and then down.
 * @param {Frame} grid
 */
function dataPath(grid) {
  const rows = range(grid.length);
  const columns = rows.filter((column) => column !== 6).reverse();
  return range(columns.length / 2).flatMap((pair) => {
    rows.reverse();
    const cells = rows.flatMap((row) => columns.slice(2 * pair, 2 * pair + 2).map((column) => [row, column]));
    return cells.filter(([row, column]) => grid[row][column] === undefined);
  });
}

/**
 * How hard a masked code is to scan: long runs, blocks, false finder patterns and imbalance.
 * @param {Modules} modules
 */
function penalty(modules) {
  const rows = modules.map((row) => row.map(Number).join(""));
  const columns = range(rows.length).map((n) => rows.map((row) => row[n]).join(""));
  let score = 0;
  for (const line of [...rows, ...columns]) {
    for (const run of line.match(/0{5,}|1{5,}/g) ?? []) score += run.length - 2;
    score += 40 * (`0000${line}0000`.match(/(?=00001011101|10111010000)/g) ?? []).length;
  }
  for (let i = 1; i < rows.length; i++) {
    for (let j = 1; j < rows.length; j++) {
      const here = rows[i][j];
      if (here === rows[i][j - 1] && here === rows[i - 1][j] && here === rows[i - 1][j - 1]) score += 3;
    }
  }
  const darkShare = modules.flat().filter(Boolean).length / rows.length ** 2;
  return score + 10 * Math.floor(Math.abs(darkShare - 0.5) * 20);
}

/**
 * The highest bit first.
 * @param {number} value
 * @param {number} width
 */
function bitsOf(value, width) {
  return range(width).map((n) => ((value >> (width - 1 - n)) & 1) === 1);
}

/** @param {number} length */
function range(length) {
  return Array.from({ length }, (_, n) => n);
}
