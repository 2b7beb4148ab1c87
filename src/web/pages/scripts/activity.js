// The list of activity, its filters and its export. The filters live in the address, so a view can be shared.

import { draw } from "./activity-chart.js";
import { actor, badge, cause, headline, moment } from "./activity-words.js";
import { visible } from "./approval-words.js";
import { get, send } from "./console.js";
import { all, find, make, toast } from "./dom.js";
import { attempt, clearProblems, formNamed, showProblem } from "./forms.js";

const DAY = 86_400_000;

const form = formNamed("filters");
const [chart, records, more] = ["#chart", "#records", "#more"].map((id) => find(id, HTMLElement));
const list = find(".rows", HTMLElement, records);
const isAcross = "organizationId" in form.elements;

/** The API's filters for what is on show. An answer to any others is stale. @type {Record<string, string>} */
let query = {};

/** @param {import("./activity-words.js").Item} item */
function row(item) {
  const { destinations = [], destinations_omitted: omitted = 0 } = item.facts ?? {};
  const count = destinations.length + omitted;
  const details = [
    actor(item),
    isAcross && item.organization && visible(item.organization.name ?? item.organization.id),
    count > 0 && (count > 1 ? `to ${count} destinations` : `to ${visible(destinations[0])}`),
    item.kind === "sign-in" && item.client && `from ${item.client}`,
    cause(item),
  ];
  const link = make("a", { href: `/_gateway/activity/${item.id}` }, make("bdi", {}, headline(item)));
  const about = [
    make("p", { className: "title" }, link, badge(item)),
    make("p", { className: "hint" }, details.filter(Boolean).join(" · ")),
  ];
  const time = make("time", { className: "hint", dateTime: item.time }, moment(item.time));
  return make("li", {}, make("div", { className: "about" }, ...about), time);
}

/** @param {string} [before] */
async function loadRecords(before) {
  const asked = query;
  const { activity, next } = await get("activity", before ? { ...asked, before } : asked);
  if (asked !== query) return;
  if (!before || list.querySelector(".empty")) list.replaceChildren();
  list.append(...activity.map(row));
  const nothing = next ? "Nothing among the latest records. Older ones may match." : "Nothing matches.";
  const [from, to] = ["from", "to"].map((name) => find(`[name=${name}]`, HTMLInputElement).value);
  const isReversed = asked.until && to < from;
  if (!list.firstChild)
    list.append(make("li", { className: "empty" }, isReversed ? "The last day is before the first." : nothing));
  more.hidden = !next;
  more.onclick = () => attempt(records, () => loadRecords(next));
}

/** @param {Record<string, string>} chosen */
function period({ period, from, to }) {
  const now = Date.now();
  const oldest = now - Number(form.dataset.kept) * 1000;
  if (period !== "dates") return { since: new Date(Math.max(oldest, now - Number(period ?? 30) * DAY || 0)) };
  const until = to ? new Date(`${to}T24:00`) : undefined;
  const since = new Date(Math.max(oldest, Date.parse(`${from}T00:00`) || 0));
  return { since: until && until < since ? until : since, until };
}

function load() {
  const filled = [...new FormData(form)].map(([name, value]) => [name, String(value).trim()]);
  const chosen = Object.fromEntries(filled.filter(([, value]) => value));
  history.replaceState(null, "", `?${new URLSearchParams(chosen)}`.replace(/^\?$/, location.pathname));
  find("#dates", HTMLElement).hidden = chosen.period !== "dates";
  const { since, until } = period(chosen);
  const only = (/** @type {string[]} */ ...names) =>
    Object.fromEntries(names.filter((name) => chosen[name]).map((name) => [name, chosen[name]]));
  const scope = { ...only("organizationId"), since: since.toISOString(), ...(until && { until: until.toISOString() }) };
  const asked = { ...scope, ...only("kind", "outcome", "q") };
  query = asked;
  for (const section of [chart, records]) clearProblems(section);
  loadRecords().catch((error) => {
    if (asked !== query) return;
    list.replaceChildren();
    more.hidden = true;
    showProblem(records, error);
  });
  get("activity/chart", scope).then(
    ({ hours }) => asked === query && draw(chart, hours, since, until && until < new Date() ? until : new Date()),
    (error) => asked === query && showProblem(chart, error),
  );
}

/** The API gives a long export in parts. */
async function download() {
  const asked = { ...query, format: "csv" };
  const parts = ["\ufeff"];
  /** @type {string | undefined} */
  let path = `activity?${new URLSearchParams(asked)}`;
  while (path) {
    const response = await send(path);
    const text = await response.text();
    parts.push(parts.length > 1 ? text.slice(text.indexOf("\n") + 1) : text);
    path = response.headers.get("Link")?.match(/^<\/_gateway\/api\/(.*?)>/)?.[1];
    if (path) toast("Exporting…");
  }
  const href = URL.createObjectURL(new Blob(parts, { type: "text/csv" }));
  make("a", { href, download: "activity.csv" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

for (const field of all("[name]", form)) {
  const value = new URLSearchParams(location.search).get(field.getAttribute("name") ?? "");
  // An organization that is deleted, or beyond those on offer.
  if (value && field instanceof HTMLSelectElement && field.name === "organizationId") {
    if (![...field.options].some((option) => option.value === value)) field.add(new Option(value, value));
  }
  if (value) Object.assign(field, { value });
}
form.onchange = ({ target }) => (target instanceof HTMLInputElement && target.type === "search" ? undefined : load());
form.onsubmit = (event) => {
  event.preventDefault();
  load();
};
find("#export", HTMLElement).onclick = () => attempt(records, download);
load();
