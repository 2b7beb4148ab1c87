import { readFileSync } from "node:fs";

/**
 * In milliseconds: a process's own time, that of ended children, and that of living ones.
 * @param {string} pid
 * @returns {number}
 */
export function familyTime(pid) {
  try {
    const ticks = readFileSync(`/proc/${pid}/stat`, "utf8").split(") ")[1].split(" ").slice(11, 15);
    const children = readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8").split(" ").filter(Boolean);
    return [...ticks.map((n) => Number(n) * 10), ...children.map(familyTime)].reduce((a, b) => a + b);
  } catch {
    // A child that has just ended is in its parent's count.
    return 0;
  }
}
