// Signing over time, as stacked bars in the viewer's time zone.

import { find, make } from "./dom.js";

/** @typedef {{ signed: number, refused: number, failed: number }} Counts */

const SERIES = /** @type {const} */ (["signed", "refused", "failed"]);
const DAY = 86_400_000;
const MOST_BARS = 100;

/**
 * @param {HTMLElement} section
 * @param {(Counts & { time: string })[]} hours Oldest first.
 * @param {Date} since
 * @param {Date} until
 */
export function draw(section, hours, since, until) {
  const span = (until.getTime() - since.getTime()) / DAY;
  const days = span <= 2 ? 0 : Math.ceil(span / MOST_BARS);
  const bars = starts(since, until, days).map((start) => ({ start, signed: 0, refused: 0, failed: 0 }));
  const total = { signed: 0, refused: 0, failed: 0 };
  for (const hour of hours) {
    const time = new Date(hour.time);
    const bar = bars.filter(({ start }) => start <= time).pop() ?? bars[0];
    for (const name of SERIES) {
      bar[name] += hour[name];
      total[name] += hour[name];
    }
  }

  const peak = Math.max(...bars.map((bar) => bar.signed + bar.refused + bar.failed));
  const label = (/** @type {Date} */ start) =>
    start.toLocaleString(
      undefined,
      days ? { dateStyle: "medium" } : { weekday: "short", hour: "2-digit", minute: "2-digit" },
    );
  const told = (/** @type {Counts} */ counts) => SERIES.map((name) => `${counts[name].toLocaleString()} ${name}`);
  const plot = find(".bars", HTMLElement, section);
  plot.ariaLabel = `Signing over time: ${told(total).join(", ")}`;
  plot.replaceChildren(
    ...bars.map((bar) => {
      const parts = SERIES.filter((name) => bar[name]).map((name) => {
        const part = make("span", { className: name });
        part.style.height = `${(100 * bar[name]) / peak}%`;
        return part;
      });
      return make("div", { title: `${label(bar.start)}: ${told(bar).join(", ")}` }, ...parts);
    }),
  );
  const legend = told(total).map((text, at) => make("li", {}, make("span", { className: SERIES[at] }), text));
  find(".legend", HTMLElement, section).replaceChildren(...legend);
  const unit = ["an hour", "a day"][days] ?? `${days} days`;
  find("#peak", HTMLElement, section).textContent = peak
    ? `${peak.toLocaleString()} in ${unit}`
    : "None in this period.";
  const ends = [bars[0], bars[bars.length - 1]].map(({ start }) => make("span", {}, label(start)));
  find(".axis", HTMLElement, section).replaceChildren(...ends);
}

/**
 * @param {Date} since
 * @param {Date} until
 * @param {number} days In one bar, or 0 for an hour.
 */
function starts(since, until, days) {
  const at = new Date(since);
  const all = [];
  if (days) at.setHours(0, 0, 0, 0);
  else at.setUTCMinutes(0, 0, 0);
  do {
    all.push(new Date(at));
    if (days) at.setDate(at.getDate() + days);
    else at.setUTCHours(at.getUTCHours() + 1);
  } while (at < until);
  return all;
}
