// On the way to a step it keeps the long link that it is shown at. On the way back it opens that link.

import { find, showStep } from "./dom.js";
import { keptLink, returningTo } from "./links.js";

const { step } = find("#waiting", HTMLElement).dataset;
const here = location.pathname + location.search + location.hash;
const next = step ? returningTo(step, here) : keptLink(new URLSearchParams(location.search).get("link") ?? "");

if (next) location.replace(next);
else showStep("lost");
